//! Saving and loading a million keys, and the slowest call meanwhile.
//!
//!     cargo bench -p benches --bench saved
//!
//! What a saved store adds to each request is in the `overhead` benchmark.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant, UNIX_EPOCH};

use futures_util::FutureExt;
use tower_weir::{Charge, Handle, Key, ManualClock, MemoryStore, Quota, RateLimitLayer, Rule};

const MILLION: u32 = 1_000_000;
const RUNS: usize = 5;

/// A rule, and the quota of each of its keys.
struct Case {
    name: &'static str,
    rule: Rule,
    quota_of: fn(u32) -> Option<Quota>,
}

impl Case {
    fn new(name: &'static str, quota: Quota) -> Self {
        Self { name, rule: Rule::new("r", quota).key(Key::given()), quota_of: |_| None }
    }

    fn open(&self, path: &Path) -> Handle {
        let builder = RateLimitLayer::builder().rule(self.rule.clone()).on_alert(|_| {});
        let store = MemoryStore::default().saved_to(path);
        builder.store(store).clock(ManualClock::new()).build().unwrap().handle()
    }

    fn charge(&self, limits: &Handle, key: u32) {
        let mut charge = Charge::new("r", &key.to_le_bytes()[..]);
        if let Some(quota) = (self.quota_of)(key) {
            charge = charge.quota(quota);
        }
        assert!(limits.check(&[charge]).now_or_never().unwrap().unwrap().refusal().is_none());
    }

    /// The time of a flush, and the slowest call that this thread made during it.
    fn save(&self, limits: &Handle) -> (Duration, Duration) {
        self.charge(limits, 0);
        let started = Instant::now();
        let mut flush = Box::pin(limits.flush());
        let mut slowest = Duration::ZERO;
        for key in (0..MILLION).cycle() {
            if let Some(result) = (&mut flush).now_or_never() {
                result.unwrap();
                break;
            }
            let called = Instant::now();
            self.charge(limits, key);
            slowest = slowest.max(called.elapsed());
        }
        (started.elapsed(), slowest)
    }

    fn measure(&self) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("counts");
        let limits = self.open(&path);
        (0..MILLION).for_each(|key| self.charge(&limits, key));
        let (saves, slowest): (Vec<_>, Vec<_>) = (0..RUNS).map(|_| self.save(&limits)).unzip();
        drop(limits);

        let loads = (0..RUNS).map(|_| {
            let started = Instant::now();
            let limits = self.open(&path);
            let time = started.elapsed();
            assert_eq!(limits.stats().keys_held, MILLION as usize);
            time
        });
        let loads = milliseconds(loads.collect());

        let bytes = std::fs::read(&path).unwrap();
        let plain_writes = (0..RUNS).map(|_| {
            let started = Instant::now();
            let mut file = std::fs::File::create(folder.path().join("plain")).unwrap();
            file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
            started.elapsed()
        });
        println!(
            "| {} | {:.1} | {} | {loads} | {} | {} |",
            self.name,
            bytes.len() as f64 / f64::from(MILLION),
            milliseconds(saves),
            milliseconds(plain_writes.collect()),
            milliseconds(slowest),
        );
    }
}

/// The median, and the longest.
fn milliseconds(mut times: Vec<Duration>) -> String {
    times.sort();
    let [median, longest] = [RUNS / 2, RUNS - 1].map(|index| times[index].as_secs_f64() * 1e3);
    let digits = usize::from(longest < 10.0);
    format!("{median:.digits$} ({longest:.digits$})")
}

fn main() {
    println!(
        "| 1,000,000 keys | bytes a key | save, ms | load, ms | a plain write, ms | slowest call, ms |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    let daily = Quota::per_day(1_000);
    let monthly = || Case::new("fixed window", Quota::per_month(1_000));
    let cases = [
        Case::new("token bucket", daily),
        monthly(),
        Case::new("sliding log", daily.sliding_log()),
        Case {
            name: "fixed windows, each on one of 28 billing days",
            quota_of: |key| {
                let day = UNIX_EPOCH + Duration::from_secs(u64::from(1 + key % 28) * 86_400);
                Some(Quota::per_month(1_000).anchored(day))
            },
            ..monthly()
        },
        Case {
            name: "fixed windows, each with an alert that has fired",
            rule: monthly().rule.alert_at([0.001]),
            ..monthly()
        },
    ];
    cases.iter().for_each(Case::measure);
}
