//! Months, time zones, and the quotas that count nothing.

use std::time::SystemTime;

use tower_weir::{Limiter, Quota, Rule};

use crate::support::*;

const HOUR: u64 = 3_600;
const DAY: u64 = 24 * HOUR;

fn set_date(rig: &Rig, moment: &str) {
    rig.clock.set(SystemTime::try_from(moment.parse::<jiff::Timestamp>().unwrap()).unwrap());
}

/// Uses up a quota of 1, and checks that it comes back after exactly `wait`.
async fn assert_turns_after(rig: &Rig, wait: u64) {
    assert_eq!(rig.send(user("a")).await.status(), 200);
    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(wait)));
    rig.advance(secs(wait - 1));
    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(1)));
    rig.advance(secs(1));
}

fn with_plans(quota: Quota) -> Rule {
    rule(quota).quota_from(|request| request.extensions.get().copied())
}

on_each_store! {
    async fn a_month_is_the_calendars(store: Store) {
        for (year, february) in [(1970, 28), (2000, 29), (2027, 28), (2028, 29), (2100, 28)] {
            let rig = store.rig(only(Quota::per_month(1)));
            set_date(&rig, &format!("{year}-01-31T23:00Z"));
            assert_turns_after(&rig, HOUR).await;
            for days in [february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31] {
                assert_turns_after(&rig, days * DAY).await;
            }
        }
    }

    async fn a_change_of_plan_keeps_what_the_month_has_used(store: Store) {
        let rig = store.rig(limits().rule(with_plans(Quota::per_month(3))));
        set_date(&rig, "2027-03-01T00:00Z");
        assert_eq!(rig.passes(9, user("a")).await, 3);
        rig.advance(secs(30 * DAY + HOUR));
        assert_eq!(rig.passes(9, user("a").with(Quota::per_month(5))).await, 2);
        assert_eq!(rig.passes(9, user("a").with(Quota::unlimited())).await, 9);
        assert_eq!(rig.send(user("a").with(Quota::blocked())).await.verdict(), (429, None));
        assert_eq!(rig.send(user("a").with(Quota::per_month(0))).await.verdict(), (429, Some(23 * HOUR)));
    }

    async fn blocked_and_unlimited_count_nothing_and_erase_nothing(store: Store) {
        let rig = store.rig(only(Quota::per_hour(5)).global(Quota::per_hour(100)));
        assert_eq!(rig.passes(3, user("a")).await, 3);
        rig.handle().set_quota("r", Quota::blocked()).unwrap();
        assert_eq!((rig.send(user("a")).await.verdict(), rig.left("a").await), ((429, None), 0));
        assert_eq!(rig.stats("r").effective_limit, 0);
        rig.handle().set_quota("r", Quota::unlimited()).unwrap();
        let reply = rig.send(user("a").cost(u32::MAX)).await;
        assert_eq!((reply.header("ratelimit"), rig.left("a").await), (Some(r#""global";r=96;t=36"#), u32::MAX));
        rig.handle().set_quota("r", Quota::per_hour(5)).unwrap();
        assert_eq!(rig.passes(9, user("a")).await, 2);
    }

    async fn a_rule_that_counts_nothing_itself_can_have_plans(store: Store) {
        for (own, passes, left) in [(Quota::blocked(), 0, 0), (Quota::unlimited(), 9, u32::MAX)] {
            let rig = store.rig(limits().rule(with_plans(own)));
            let planned = || user("a").with(Quota::per_hour(5));
            assert_eq!((rig.passes(9, user("b")).await, rig.left("b").await), (passes, left));
            assert_eq!((rig.passes(2, planned()).await, rig.left("a").await), (2, 3));
            rig.handle().reset("r", "a").await.unwrap();
            assert_eq!(rig.passes(9, planned()).await, 5);

            let limiter = store.limiter(Limiter::builder("l", own)).build().unwrap();
            limiter.charge("a", 7).await.unwrap();
            assert_eq!(limiter.acquire("a", 1, secs(60)).await.is_ok(), passes > 0);
        }
    }
}

#[cfg(feature = "time-zone")]
on_each_store! {
    async fn windows_turn_at_the_zones_midnight(store: Store) {
        let (daily, monthly) = (Quota::per_day(1).fixed_window(), Quota::per_month(1));
        let weekly = "1/week fixed_window".parse().unwrap();
        for (zone, quota, start, hours) in [
            ("Asia/Tokyo", daily, "2027-01-05T23:00+09", &[1, 24][..]),
            ("america/new york", daily, "2027-03-13T00:00-05", &[24, 23, 24]),
            ("Europe/Berlin", daily, "2027-10-30T12:00+02", &[12, 25, 24]),
            // Midnight is skipped in March, and comes twice in November.
            ("America/Havana", daily, "2024-03-09T00:00-05", &[24, 23, 24]),
            ("America/Havana", daily, "2024-11-02T00:00-04", &[24, 25, 24]),
            // There was no 30 December.
            ("Pacific/Apia", daily, "2011-12-29T00:00-10", &[24, 24]),
            ("Pacific/Kiritimati", monthly, "2027-01-31T22:00+14", &[2, 28 * 24]),
            ("Pacific/Pago_Pago", monthly, "2027-01-31T22:00-11", &[2, 28 * 24]),
            ("Europe/Berlin", weekly, "2027-03-24T00:00+01", &[24, 7 * 24 - 1]),
        ] {
            let rig = store.rig(limits().rule(rule(quota).time_zone(zone)));
            set_date(&rig, start);
            for hours in hours {
                assert_turns_after(&rig, hours * HOUR).await;
            }
        }
    }

    async fn plans_take_the_zone_and_a_new_zone_starts_with_the_next_window(store: Store) {
        let plans = |zone| with_plans(Quota::per_minute(9)).time_zone(zone);
        let rig = store.rig(limits().rule(plans("Asia/Tokyo")));
        let call = || user("a").with(Quota::per_day(2).fixed_window());
        set_date(&rig, "2027-01-05T23:00+09");
        assert_eq!(rig.passes(1, call()).await, 1);
        rig.handle().set_rule(plans("Europe/London")).unwrap();
        for (passes, wait) in [(1, HOUR), (2, 9 * HOUR), (2, DAY)] {
            assert_eq!(rig.passes(5, call()).await, passes);
            assert_eq!(rig.send(call()).await.retry_after(), Some(wait));
            rig.advance(secs(wait));
        }
    }
}

#[cfg(feature = "time-zone")]
#[test]
fn a_zone_that_is_unknown_or_moves_nothing_is_an_error() {
    for (rule, words) in [
        (rule(Quota::per_month(1)).time_zone("Asia/Tokio"), "no time zone \"Asia/Tokio\""),
        (rule(Quota::per_month(1)).time_zone("Etc/Unknown"), "no time zone"),
        (rule(Quota::per_day(1)).time_zone("Asia/Tokyo"), "fixed_window of whole days"),
        (rule(Quota::per_hour(1).fixed_window()).time_zone("UTC"), "turns at midnight"),
        (Rule::in_flight("r", 1).time_zone("Asia/Tokyo"), "turns at midnight"),
    ] {
        let error = limits().rule(rule).build().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn they_are_written_and_read_as_text() {
    let month = Quota::per_month(10_000);
    for (quota, texts) in [
        (
            month,
            &["10000/month", "10k per Month", "10000 a calendar month", "10000/1mo", "10k monthly"]
                [..],
        ),
        (month, &["10000/month", "10000/month fixed window"]),
        (Quota::blocked(), &["blocked", " Blocked\n"]),
        (Quota::unlimited(), &["unlimited", "UNLIMITED"]),
    ] {
        assert_eq!(quota.to_string(), texts[0]);
        texts.iter().for_each(|text| assert_eq!(text.parse(), Ok(quota), "{text}"));
    }
    assert!(Limiter::new("l", Quota::unlimited().burst(5)).is_err());
}

#[tokio::test]
async fn a_blocked_plan_is_the_rule_that_its_refusal_names() {
    let suspended = Rule::new("plan", Quota::per_minute(5)).quota_from(|_| Some(Quota::blocked()));
    let rig = Rig::new(limits().rule(suspended).rule(Rule::new("other", Quota::per_minute(5))));
    let reply = rig.send(anyone()).await;
    assert_eq!((reply.verdict(), reply.header("ratelimit")), ((429, None), None));
    assert_eq!(reply.json().await["violated-policies"], serde_json::json!(["plan"]));
}
