//! `--log-refusals`: a line for each refusal and each ban, at a bounded rate.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use anyhow::Result;
use tower_weir::{Outcome, Status};

/// The target of these lines, which are written whatever `LOG_LEVEL` is.
pub(crate) const TARGET: &str = "refusals";
/// Of refusals, and as many again of bans, so that a flood of the one cannot hide the other.
const LINES_A_SECOND: u32 = 100;

/// Writes the lines, and says how many it has left out.
pub(crate) struct RefusalLog {
    refusals: Budget,
    bans: Budget,
    /// To a thread that writes them, so that a log which is slow to take lines holds up no answer.
    lines: SyncSender<Box<dyn FnOnce() + Send>>,
}

/// What is known of a refused request, beyond what a rule said of it.
pub(crate) struct Occasion {
    pub(crate) route: Option<String>,
    pub(crate) address: Option<IpAddr>,
    /// Whether the request was served all the same.
    pub(crate) is_shadow: bool,
}

/// The lines that are due in the present second.
#[derive(Default)]
struct Budget(AtomicU64);

impl Budget {
    fn has_room(&self) -> bool {
        self.0.fetch_add(1, Relaxed) < LINES_A_SECOND.into()
    }

    /// Begins a new second, and returns the lines that the last had no room for.
    fn renew(&self) -> u64 {
        self.0.swap(0, Relaxed).saturating_sub(LINES_A_SECOND.into())
    }
}

impl RefusalLog {
    pub(crate) fn start() -> Result<Arc<Self>> {
        let (lines, queued) =
            sync_channel::<Box<dyn FnOnce() + Send>>(10 * LINES_A_SECOND as usize);
        let writer = std::thread::Builder::new().name("refusals".to_owned());
        writer.spawn(move || queued.into_iter().for_each(|write| write()))?;

        let log = Arc::new(Self { refusals: Budget::default(), bans: Budget::default(), lines });
        let renewed = log.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let refusals = renewed.refusals.renew();
                let bans = renewed.bans.renew();
                if refusals + bans > 0 {
                    let write = move || tracing::info!(target: TARGET, refusals, bans, "too many to log in the last second");
                    _ = renewed.lines.try_send(Box::new(write));
                }
            }
        });
        Ok(log)
    }

    /// Logs `status` if it is a refusal. `describe` is called only if there is room for a line.
    pub(crate) fn write(&self, status: &Status, describe: impl FnOnce() -> Occasion) {
        if status.outcome() != Outcome::Refused {
            return;
        }
        let is_refusal_due = self.refusals.has_room();
        let ban = status.started_ban().filter(|_| self.bans.has_room());
        if !is_refusal_due && ban.is_none() {
            return;
        }

        let occasion = describe();
        let status = status.clone();
        _ = self.lines.try_send(Box::new(move || occasion.log(&status, is_refusal_due, ban)));
    }
}

impl Occasion {
    fn log(self, status: &Status, is_refusal_due: bool, ban: Option<Duration>) {
        let Self { route, address, is_shadow } = self;
        let rule = status.rule();
        let address = address.map(|address| address.to_string());
        let client = status.refused_client().or(address.as_deref());
        if is_refusal_due {
            let is_banned = status.allowance().is_some_and(|it| it.banned_for().is_some());
            let retry_after = status.retry_after().map(|wait| wait.as_secs_f64().ceil() as u64);
            let verdict = if is_shadow || status.is_shadow() { "would refuse" } else { "refused" };
            tracing::info!(target: TARGET, rule, client, address, route, is_banned, retry_after, "{verdict}");
        }
        if let Some(length) = ban {
            tracing::info!(target: TARGET, rule, client, address, route, seconds = length.as_secs(), "banned");
        }
    }
}
