//! Which server the Sentinels name as the primary.
//!
//! One that missed a failover still names the old primary. So the latest configuration epoch wins,
//! as it does among the Sentinels, and within one epoch the majority.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::address::Address;
use super::discovery::{Discovery, Informant, Survey};
use crate::error::StoreError;
use crate::error::StoreErrorKind::{Settings, Timeout};

/// The Sentinels of one service, and the primary that they name.
pub(super) struct Sentinels(Discovery<Election>);

/// The Sentinels' votes, and the primary that they come to.
struct Election {
    sentinels: Vec<Arc<Sentinel>>,
    /// The way to reach a primary, whichever it is.
    template: Address,
    primary: Mutex<Option<Address>>,
}

/// One Sentinel, and its last answer.
struct Sentinel {
    informant: Arc<Informant>,
    service: String,
    /// Its answer when it was last asked.
    vote: Mutex<Option<Vote>>,
}

/// The primary that one Sentinel names, and in which epoch.
#[derive(Clone, PartialEq, Eq)]
struct Vote {
    host: String,
    port: u16,
    /// Zero if its ACL keeps that from us.
    epoch: u64,
}

impl Sentinels {
    pub(super) fn new(addresses: Vec<Address>, service: &str, template: Address) -> Self {
        let sentinel = |address| {
            let informant = Informant::new(address);
            Arc::new(Sentinel { informant, service: service.to_owned(), vote: None.into() })
        };
        let sentinels = addresses.into_iter().map(sentinel).collect();
        Self(Discovery::new(Election { sentinels, template, primary: None.into() }))
    }

    /// Asks afresh. If no Sentinel answers, the last primary that they named is the best guess.
    pub(super) async fn find_primary(&self) -> Result<Address, StoreError> {
        let result = self.0.refresh().await;
        let primary = self.0.survey.primary.lock().clone();
        primary.ok_or_else(|| result.err().unwrap_or_else(no_answer))
    }

    pub(super) fn name_other_than(&self, address: &Address) -> bool {
        self.0
            .survey
            .primary
            .lock()
            .as_ref()
            .is_some_and(|primary| !primary.is_same_server(address))
    }
}

fn no_answer() -> StoreError {
    Timeout.error("no Sentinel answered")
}

impl Survey for Election {
    const INTERVAL: Duration = Duration::from_millis(250);

    async fn round(&self) -> Result<(), StoreError> {
        let mut asking = JoinSet::new();
        let mut awaited = 0;
        for sentinel in self.sentinels.iter().cloned() {
            let is_awaited = !sentinel.informant.is_slow();
            awaited += usize::from(is_awaited);
            asking.spawn(async move { (is_awaited, sentinel.ask().await) });
        }

        let mut fresh = Vec::new();
        let mut cause = no_answer();
        while let Some(Ok((is_awaited, answer))) = asking.join_next().await {
            awaited -= usize::from(is_awaited);
            match answer {
                Some(Ok(vote)) => fresh.push(vote),
                Some(Err(error)) => cause = error,
                None => {}
            }
            let is_settled = |vote| awaited == 0 || 2 * count(&fresh, vote) > self.sentinels.len();
            if fresh.iter().any(is_settled) {
                break;
            }
        }

        // Those that answer later are counted in the next round.
        asking.detach_all();
        self.elect().ok_or(cause)
    }
}

impl Election {
    fn elect(&self) -> Option<()> {
        let votes: Vec<_> = self.sentinels.iter().filter_map(|it| it.vote.lock().clone()).collect();
        let mut primary = self.primary.lock();
        let address = |vote: &Vote| self.template.at(&vote.host, vote.port);
        let is_present =
            |vote| primary.as_ref().is_some_and(|it| it.is_same_server(&address(vote)));
        let best =
            votes.iter().max_by_key(|vote| (vote.epoch, count(&votes, vote), is_present(vote)))?;
        *primary = Some(address(best));
        Some(())
    }
}

fn count(votes: &[Vote], vote: &Vote) -> usize {
    votes.iter().filter(|other| *other == vote).count()
}

impl Sentinel {
    async fn ask(&self) -> Option<Result<Vote, StoreError>> {
        let mut questions = redis::pipe();
        questions.cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
        questions.cmd("SENTINEL").arg("MASTER").arg(&self.service);
        let vote = self.informant.ask(&questions).await?.and_then(|replies| self.read(replies));
        *self.vote.lock() = vote.clone().ok();
        Some(vote)
    }

    fn read(&self, replies: Vec<redis::Value>) -> Result<Vote, StoreError> {
        let mut replies = replies.into_iter();
        let place: Option<(String, u16)> = self.informant.read(replies.next())?;
        let unknown =
            || Settings.error(format!("the Sentinel knows no service {:?}", self.service));
        let (host, port) = place.ok_or_else(unknown)?;
        let details: HashMap<String, String> =
            self.informant.read(replies.next()).unwrap_or_default();
        let epoch = details.get("config-epoch").and_then(|epoch| epoch.parse().ok());
        Ok(Vote { host, port, epoch: epoch.unwrap_or(0) })
    }
}
