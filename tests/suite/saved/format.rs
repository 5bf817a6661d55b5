//! Format 1, byte for byte, as docs/saved-format.md describes it. Every later release must read this.

use std::fs;
use std::net::Ipv4Addr;

use proptest::prelude::*;
use siphasher::sip::SipHasher13;
use siphasher::sip128;
use tower_weir::{Ban, Charge, Key, KeyValue, Quota, Rule};

use super::*;

const HEADER_SIZE: usize = 28;
pub(super) const EMPTY_SIZE: usize = HEADER_SIZE + 24;
const SECRET: &[u8; 16] = b"0123456789abcdef";
const NOW: u64 = START.as_secs() * SECOND;
const SECOND: u64 = 1_000_000_000;

macro_rules! bytes {
    ($($field:expr),* $(,)?) => { [$(&$field.encoded()[..]),*].concat() };
}

trait LittleEndian {
    fn encoded(&self) -> Vec<u8>;
}

macro_rules! little_endian {
    ($($number:ty),*) => {$(
        impl LittleEndian for $number {
            fn encoded(&self) -> Vec<u8> {
                self.to_le_bytes().to_vec()
            }
        }
    )*};
}

little_endian!(u8, u16, u32, u64, f64);

/// A state, which has 96 bits.
impl LittleEndian for u128 {
    fn encoded(&self) -> Vec<u8> {
        self.to_le_bytes()[..12].to_vec()
    }
}

impl LittleEndian for str {
    fn encoded(&self) -> Vec<u8> {
        bytes![self.len() as u16, self.as_bytes()]
    }
}

impl LittleEndian for [u8] {
    fn encoded(&self) -> Vec<u8> {
        self.to_vec()
    }
}

fn digest(data: &[u8], tag: u8) -> Vec<u8> {
    let hash = sip128::SipHasher13::new_with_key(SECRET).hash(&bytes![data, tag]);
    hash.as_bytes()[..11].to_vec()
}

/// A digest as it goes into that of a pair or an alternative.
fn widened(digest: &[u8]) -> Vec<u8> {
    let reversed = |bytes: &[u8]| bytes.iter().rev().copied().collect::<Vec<_>>();
    let check = reversed(&digest[8..]);
    bytes![reversed(&digest[..8]), check, 0_u16, check]
}

fn file(records: &[u8]) -> Vec<u8> {
    let summed = bytes![b"weirsave", 1_u32, SECRET, records, NOW, 0_u64];
    bytes![summed, SipHasher13::new().hash(&summed)]
}

fn at(seconds: u64) -> u64 {
    NOW + seconds * SECOND
}

/// One of each record, algorithm and kind of key. Rules are in the order of their names.
fn records() -> Vec<u8> {
    let ada = digest(b"ada", 1);
    let address = digest(&Ipv4Addr::new(192, 0, 2, 1).to_ipv6_mapped().octets(), 2);
    let fallback = digest(&widened(&address), 5);
    let pair = digest(&bytes![widened(&ada), widened(&fallback)], 3);

    let rule = |name: &str, is_keyed: u8| bytes![1_u8, name, is_keyed, 0_u8, NOW - SECOND];
    let hourly = |kind: u8| bytes![kind, 10_u32, 3_600 * SECOND];
    let fixed =
        |zone: &str| bytes![3_u8, 100_u32, 30 * 86_400 * SECOND, 1_u8, 86_400_000_000_u64, zone];
    let zone = if cfg!(feature = "time-zone") { "Asia/Tokyo" } else { "" };
    // Ten units of six minutes are just under 2^74 parts of a nanosecond, so a tick is 2^21 of those.
    let ticks = |moment: u64| u128::from(moment) << (32 - 21);
    let window = |ends: u64, used: u128| u128::from(ends) << 32 | used;

    bytes![
        bytes![rule("bucket", 0), hourly(1), 10_u32, 0_u32, u64::MAX],
        bytes![3_u8, [0_u8; 11], ticks(at(3 * 360))],
        bytes![rule("carried", 1), hourly(2), 10_u32, 0_u32, 60 * SECOND],
        bytes![5_u8, ada, 0_u32, ticks(at(50 * 360)), NOW, at(3_600)],
        bytes![rule("log", 1), hourly(5), 0_u32],
        bytes![3_u8, pair, 2_u32, at(100), 4_u32, at(200), 6_u32],
        bytes![rule("month", 1), fixed(zone)],
        bytes![3_u8, ada, window(at(1_000), 85)],
        bytes![6_u8, digest(b"bob", 1), at(500), 600 * SECOND, at(86_900)],
        bytes![7_u8, digest(b"cy", 1), 1_u32, at(30), 1_u32],
        bytes![8_u8, ada, 1_u32, 0.8_f64, 30 * 86_400 * SECOND, 100_u32, at(1_000)],
        bytes![rule("plans", 1), fixed("")],
        bytes![2_u8, hourly(4), 6_u32],
        bytes![4_u8, address, 1_u32, 1_u32, at(600), 7_u32],
    ]
}

fn settings() -> RateLimitBuilder {
    let hourly = Quota::per_hour(10);
    let monthly: Quota = "100/month from 2026-01-02".parse().unwrap();
    let by_user = |name, quota| Rule::new(name, quota).key(Key::header("x-user"));
    let month = by_user("month", monthly)
        .ban(Ban::lasting(secs(600)).after(2, secs(60)).doubling_up_to(DAY))
        .alert_at([0.8]);
    #[cfg(feature = "time-zone")]
    let month = month.time_zone("Asia/Tokyo");
    let pair = Key::header("x-user").and(Key::bearer().or(Key::ip()));

    limits()
        .rule(Rule::new("bucket", hourly))
        .rule(by_user("carried", hourly.leaky_bucket(9).max_wait(secs(60))))
        .rule(Rule::new("log", hourly.sliding_log()).key(pair))
        .rule(month)
        .rule(Rule::new("plans", monthly).key(Key::ip()))
}

#[tokio::test]
async fn format_1_is_read_whole_and_written_back_alike() {
    let machine = Machine::new();
    let pinned = file(&records());
    fs::write(machine.path(), &pinned).unwrap();
    let (sender, alerts) = std::sync::mpsc::channel();
    let rig = machine.start(settings().on_alert(move |_| sender.send(()).unwrap()));
    let handle = rig.handle();
    fs::remove_file(machine.path()).unwrap();
    handle.flush().await.unwrap();
    assert_eq!(machine.bytes(), pinned);

    let address = KeyValue::from("192.0.2.1");
    let keys = [
        ("bucket", KeyValue::shared(), 3, 360),
        ("carried", "ada".into(), 50, 3_600),
        ("log", ("ada", KeyValue::fallback(address.clone())).into(), 10, 100),
        ("month", "ada".into(), 85, 1_000),
        ("plans", address, 7, 600),
    ];
    for (rule, key, used, reset) in keys {
        let allowance = handle.peek(rule, key).await.unwrap();
        assert_eq!((allowance.used(), allowance.reset()), (used, secs(reset)), "{rule}");
    }

    drop(handle.check(&[Charge::new("month", "ada")]).await.unwrap());
    assert_eq!(alerts.try_iter().count(), 0);
    drop(handle.check(&[Charge::new("month", "cy").cost(101)]).await.unwrap());
    for (name, seconds) in [("bob", 500), ("cy", 600)] {
        assert_eq!(handle.peek("month", name).await.unwrap().banned_for(), Some(secs(seconds)));
    }
}

/// Opens a file, puts what it held to every use, and requires that what is then saved can be read.
async fn exercise(bytes: &[u8], quota: Quota) {
    let machine = Machine::new();
    fs::write(machine.path(), bytes).unwrap();
    let rig = machine.start_with(MemoryStore::with_max_keys(3), settings());
    let was_set_aside = fs::remove_file(machine.beside("set-aside-1")).is_ok();
    assert!(!was_set_aside || rig.handle().stats().keys_held == 0);

    for rule in ["bucket", "carried", "log", "month", "plans"] {
        for name in ["ada", "bob", "cy"] {
            rig.send(user(name)).await;
            let late = Charge::new("month", name).cost(u32::MAX).unconditional();
            drop(rig.handle().check(&[late, Charge::new("carried", name).refund()]).await.unwrap());
        }
        _ = rig.handle().set_quota(rule, quota);
        rig.handle().stats();
        rig.advance(secs(40));
    }
    drop(machine.restart(rig, settings()));
    assert!(!machine.beside("set-aside-1").exists());
}

proptest! {
    #![proptest_config(seeded(std::env::var("WEIR_SEEDS").map_or(400, |it| it.parse().unwrap())))]

    /// The checksum is made right, so that the damage reaches the reader.
    #[test]
    fn no_file_causes_a_panic(
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), prop_oneof![any::<u8>(), Just(0), Just(0x7f), Just(0xff)], 1..9_usize),
            1..4,
        ),
        cut in prop::option::weighted(0.1, any::<prop::sample::Index>()),
        quota in prop::sample::select(&["1/7305d", "4000000000/s", "5/h sliding_log", "9/month"][..]),
    ) {
        let mut bytes = file(&records());
        bytes.truncate(bytes.len() - 8);
        for (place, byte, length) in edits {
            let start = HEADER_SIZE + place.index(bytes.len() - HEADER_SIZE);
            bytes[start..].iter_mut().take(length).for_each(|old| *old = byte);
        }
        bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
        bytes.extend(SipHasher13::new().hash(&bytes).to_le_bytes());

        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(exercise(&bytes, quota.parse().unwrap()));
    }
}
