//! Quotas as text.

use std::time::Duration;

use proptest::prelude::*;
use tower_weir::Quota;

use crate::support::*;

#[test]
fn ordinary_spellings_are_accepted() {
    for (text, quota) in [
        ("100/s", Quota::per_second(100)),
        ("100 per minute", Quota::per_minute(100)),
        ("5/10s", Quota::new(5, secs(10))),
        ("1000/Day", Quota::per_day(1000)),
        ("\u{feff} 7 /\u{a0}2 HOURS\r\n", Quota::new(7, secs(7_200))),
        ("30r/m", Quota::per_minute(30)),
        ("1_000 requests per sec", Quota::per_second(1000)),
        ("3 an hour", Quota::per_hour(3)),
        ("1 every 250 ms", Quota::new(1, ms(250))),
        ("5/1h30m", Quota::new(5, secs(5_400))),
        ("10/1m0s", Quota::per_minute(10)),
        ("1/s max_wait 1m30s", Quota::per_second(1).max_wait(secs(90))),
        ("5 per 1 hour 30 minutes burst 2", Quota::new(5, secs(5_400)).burst(2)),
        ("10rps", Quota::per_second(10)),
        ("60 RPM", Quota::per_minute(60)),
        ("20qps", Quota::per_second(20)),
        ("1000-H", Quota::per_hour(1000)),
        ("10-M", Quota::per_minute(10)),
        ("1k/s burst 2K", Quota::per_second(1000).burst(2000)),
        ("2M/day", Quota::per_day(2_000_000)),
        ("10 per second (burst 20)", Quota::per_second(10).burst(20)),
        ("2/week", Quota::new(2, secs(604_800))),
        ("10/s burst 20", Quota::per_second(10).burst(20)),
        (
            "10/s, Burst=20; initial: 0, max-wait 2 seconds",
            Quota::per_second(10).burst(20).initial(0).max_wait(secs(2)),
        ),
        ("10/s token bucket", Quota::per_second(10)),
        ("5/min SlidingLog", Quota::per_minute(5).sliding_log()),
        ("5/min fixed_window", Quota::per_minute(5).fixed_window()),
        ("5/min sliding window(6)", Quota::per_minute(5).sliding_window(6)),
        ("5/min leaky-bucket 3", Quota::per_minute(5).leaky_bucket(3)),
    ] {
        assert_eq!(text.parse(), Ok(quota), "{text}");
    }
}

#[test]
fn anything_unclear_is_refused_with_its_cause() {
    for (text, words) in [
        ("1,000/s", "thousands separator"),
        ("1.000/s", "decimal mark"),
        ("1 000/s", "thousands separator"),
        ("5/1.5s", "decimal mark"),
        ("10/M", "a minute or a month"),
        ("10 per year", "vary in length"),
        ("10 per 3 months", "vary in length"),
        ("10/month sliding_log", "only in fixed windows"),
        ("10/month token_bucket", "only in fixed windows"),
        ("10/month burst 3", "no burst"),
        ("unlimited burst 3", "expected a count"),
        ("10m/s", "found \"m/s\""),
        ("5000M/d", "4294967295"),
        ("100/day;10/min", "use two rules"),
        ("100 per day and 10 per minute", "use two rules"),
        ("10/s burst 20, 500rph", "use two rules"),
        ("5/1m1h", "not an option"),
        ("100", "expected \"/\" or \"per\""),
        ("100/60", "with its unit"),
        ("-5/s", "expected a count"),
        ("", "expected a count"),
        ("5/fortnight", "not a unit"),
        ("5000000000/s", "4294967295"),
        ("0/s", "count is zero"),
        ("5/99999999999999d", "20 years"),
        ("5/s burst", "a number after burst"),
        ("5/s burst 1 burst 2", "twice"),
        ("5/s fixed_window sliding_log", "twice"),
        ("5/s sliding_log burst 9", "no burst"),
        ("5/s nodelay", "not an option"),
    ] {
        let error = text.parse::<Quota>().unwrap_err().to_string();
        assert!(error.contains(words), "{text}: {error}");
    }
}

#[cfg(feature = "serde")]
#[test]
fn serde_uses_the_same_text() {
    let quota = Quota::per_minute(5).burst(9);
    assert_eq!(serde_json::to_string(&quota).unwrap(), "\"5/min burst 9\"");
    assert_eq!(serde_json::from_str::<Quota>("\"5 per minute, burst 9\"").unwrap(), quota);
    assert!(
        serde_json::from_str::<Quota>("\"1,000/s\"").unwrap_err().to_string().contains("separator")
    );
    for not_text in ["100", r#"{"count": 5}"#] {
        let error = serde_json::from_str::<Quota>(not_text).unwrap_err().to_string();
        assert!(error.contains(r#"expected a quota as text; write it like "100/s""#), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(2_000))]

    #[test]
    fn a_quota_prints_as_text_that_parses_back(
        count in 1..1_000_000_u32,
        period in prop_oneof![(1..100_000_u64).prop_map(secs), (1_000_000..1_u64 << 50).prop_map(Duration::from_nanos)],
        n in 1..200_u32,
    ) {
        let plain = Quota::new(count, period);
        let full = plain.burst(n).initial(n / 2).max_wait(ms(u64::from(n) - 1));
        for quota in [plain, full, plain.leaky_bucket(n), plain.fixed_window(), plain.sliding_window(n), plain.sliding_log()] {
            prop_assert_eq!(quota.to_string().parse(), Ok(quota));
        }
    }

    #[test]
    fn any_text_parses_or_is_refused_with_a_remedy(text in "([0-9]{1,21}|[-/;( kMhms]|rp|burst|\\PC){0,8}") {
        match text.parse::<Quota>() {
            Ok(quota) => prop_assert_eq!(quota.to_string().parse(), Ok(quota)),
            Err(error) => prop_assert!(error.to_string().contains("; ")),
        }
    }

    #[test]
    fn whatever_parses_can_be_built(text in "[0-9]{0,3}[ /,.]{1,2}[0-9]?(s|ms|µs|d|é|M)( burst [0-9]|\\PC{0,3})") {
        match text.parse::<Quota>() {
            Ok(quota) => prop_assert!(only(quota).build().is_ok()),
            Err(error) => prop_assert!(error.to_string().contains("; ")),
        }
    }
}

#[test]
fn a_length_of_time_is_read_as_a_period_is() {
    for (text, millis) in
        [("0", 0), ("0ms", 0), (" 250 ms ", 250), ("1m30s", 90_000), ("hour", 3_600_000)]
    {
        assert_eq!(tower_weir::parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
    }
    for text in ["", "30", "1.5s", "1M", "1 month", "30s burst 2", "1s1h", "9999d", "-1s"] {
        let error = tower_weir::parse_duration(text).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{text:?} is not a length of time")), "{error}");
    }
}
