//! Windows that turn on a customer's own day.

use jiff::ToSpan;
use proptest::prelude::*;
use tower_weir::{ConfigErrorKind, Limiter, ManualClock};

use super::*;

/// Uses up a quota of 1 at each of these turns, and checks that it lasts exactly until the next.
async fn assert_turns(rig: &Rig, call: Call, turns: &[&str]) {
    for pair in turns.windows(2) {
        rig.clock.set(moment(pair[0]));
        let wait = moment(pair[1]).duration_since(moment(pair[0])).unwrap().as_secs();
        let header = format!("\"r\";r=0;t={wait}");
        assert_eq!(rig.send(call.clone()).await.header("ratelimit"), Some(&*header), "{pair:?}");
        assert_eq!(rig.send(call.clone()).await.verdict(), (429, Some(wait)));
        rig.advance(secs(wait - 1));
        assert_eq!(rig.send(call.clone()).await.verdict(), (429, Some(1)));
    }
}

on_each_store! {
    async fn a_short_month_turns_on_its_last_day_and_moves_no_later_one(store: Store) {
        let turns = [
            "2027-12-31T09:30Z", "2028-01-31T09:30Z", "2028-02-29T09:30Z", "2028-03-31T09:30Z",
            "2028-04-30T09:30Z", "2028-05-31T09:30Z",
        ];
        // The second is in the future.
        for anchor in ["2026-01-31T09:30Z", "2031-08-31T09:30Z"] {
            let plan = Quota::per_month(1).anchored(moment(anchor));
            assert_turns(&store.rig(only(plan)), user("a"), &turns).await;
            let by_plan = store.rig(limits().rule(by_plan(rule(Quota::per_second(9)))));
            assert_turns(&by_plan, user("a").with(plan), &turns).await;
        }
    }

    async fn any_fixed_window_can_be_anchored(store: Store) {
        let weeks = ["2026-12-23T12:00Z", "2026-12-28T00:00Z", "2027-01-04T00:00Z"];
        assert_turns(&store.rig(only(quota("1/week from monday"))), user("a"), &weeks).await;

        // At the epoch, the window that is open began before it.
        let hours = ["1970-01-01T00:00Z", "1970-01-01T00:10Z", "1970-01-01T01:10Z"];
        let plan = Quota::per_hour(1).anchored(moment("2026-01-15T09:10Z"));
        assert_turns(&store.rig(only(plan)), user("a"), &hours).await;
    }

    async fn a_changed_anchor_lets_the_open_window_finish(store: Store) {
        let rig = store.rig(limits().rule(by_plan(estimated(quota("10/month from 2026-01-15")))));
        rig.clock.set(moment("2026-03-15T12:00Z"));
        assert_eq!(rig.send(user("a").cost(3)).await.status(), 200);

        // The new anchor is only a day into the open window.
        let moved = user("a").with(quota("10/month from 2026-01-16"));
        rig.send(moved.clone()).await.actual_cost().set("r", 7);
        rig.handle().flush().await.unwrap();
        rig.clock.set(moment("2026-04-14T00:00Z"));
        assert_eq!(rig.send(moved.clone()).await.verdict(), (429, Some(DAY)));

        rig.clock.set(moment("2026-04-15T00:00Z"));
        assert_eq!(rig.send(moved.clone().cost(10)).await.header("ratelimit"), Some("\"r\";r=0;t=86400"));
    }
}

#[cfg(feature = "time-zone")]
on_each_store! {
    async fn an_anchor_follows_the_rules_zone(store: Store) {
        let in_zone = |plan, zone| store.rig(limits().rule(rule(plan).time_zone(zone)));
        let midnights = ["2026-02-15T05:00Z", "2026-03-15T04:00Z", "2026-04-15T04:00Z"];
        let rig = in_zone(quota("1/month from 2026-01-15"), "America/New_York");
        assert_turns(&rig, user("a"), &midnights).await;

        // That is 1 February in Tokyo, so no month is too short for it.
        let firsts = ["2026-01-31T20:00Z", "2026-02-28T20:00Z", "2026-03-31T20:00Z"];
        let rig = in_zone(Quota::per_month(1).anchored(moment(firsts[0])), "Asia/Tokyo");
        assert_turns(&rig, user("a"), &firsts).await;

        let mondays = ["2026-03-22T23:00Z", "2026-03-29T22:00Z", "2026-04-05T22:00Z"];
        assert_turns(&in_zone(quota("1/week from Mon"), "Europe/Paris"), user("a"), &mondays).await;

        let shifts = ["2026-01-14T18:30Z", "2026-01-15T02:30Z", "2026-01-15T10:30Z"];
        let rig = in_zone(quota("1/8h from 2026-01-15"), "Asia/Kolkata");
        assert_turns(&rig, user("a"), &shifts).await;
    }
}

#[test]
fn an_anchor_beside_a_burst_a_queue_or_a_sliding_algorithm_is_an_error() {
    let daily = Quota::per_day(10);
    let anchor = moment("2026-01-15T00:00Z");
    let others: [fn(Quota) -> Quota; 6] = [
        |it| it.burst(5),
        |it| it.initial(5),
        |it| it.max_wait(secs(1)),
        |it| it.leaky_bucket(5),
        |it| it.sliding_window(6),
        |it| it.sliding_log(),
    ];
    for other in others {
        for plan in [other(daily).anchored(anchor), other(daily.anchored(anchor))] {
            let error = only(plan).build().unwrap_err();
            assert_eq!(error.kind(), ConfigErrorKind::Quota);
            assert!(error.to_string().contains("anchor"), "{error}");
        }
    }

    let in_milliseconds = SystemTime::UNIX_EPOCH + secs(1_768_469_400_000);
    assert!(
        daily.anchored(in_milliseconds).check().unwrap_err().to_string().contains("milliseconds")
    );
    assert_eq!(Quota::blocked().anchored(anchor), Quota::blocked());
    assert_eq!(Quota::unlimited().anchored(anchor), Quota::unlimited());
}

#[test]
fn an_anchor_is_read_in_its_ordinary_forms_or_refused() {
    for (text, printed) in [
        ("10k per month, FROM 2026/1/5", "10000/month from 2026-01-05"),
        ("100/7d fixed window from Tues", "100/week from tuesday"),
        ("100/week from sundays fixed_window", "100/week from sunday"),
        ("5/d from=2026-01-15 9:30", "5/d from 2026-01-15T09:30:00"),
        ("5/d (from 2026-01-15T09:30:00.25+01:00)", "5/d from 2026-01-15T08:30:00.250000Z"),
        ("5/d from 2026-01-15 23:30:00 -0130", "5/d from 2026-01-16T01:00:00Z"),
        ("5/h from 1969-12-31 23:59 UTC", "5/h from 1969-12-31T23:59:00Z"),
    ] {
        assert_eq!(quota(text).to_string(), printed);
        assert_eq!(quota(printed), quota(text));
    }
    for (text, cause) in [
        ("5/month from", "expected a date"),
        ("5/month from 15", "expected a date"),
        ("5/month from 01/02/2026", "expected a date"),
        ("5/month from 2026-02-29", "no such date"),
        ("5/month from 2026-15-01", "no such date"),
        ("5/month from monday", "one week"),
        ("5/2 weeks from monday", "one week"),
        ("5/d from 2026-01-15T24:00", "time of day"),
        ("5/d from 2026-01-15 9:30 pm", "not an option"),
        ("5/d from 2026-01-15 09:30 CET", "not an option"),
        ("5/d from 2026-01-15 from 2026-01-16", "twice"),
        ("5/d token_bucket from 2026-01-15", "anchor"),
        ("5/d from 2026-01-15 burst 2", "anchor"),
    ] {
        let error = text.parse::<Quota>().unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_month_ends_where_jiff_says(anchor in -2_000_000_000..7_000_000_000_i64, now in 0..7_000_000_000_i64) {
        let [anchor, now] = [anchor, now].map(|it| jiff::Timestamp::from_second(it).unwrap());
        let plan = Quota::per_month(1).anchored(anchor.try_into().unwrap());
        prop_assert_eq!(plan.to_string().parse(), Ok(plan));

        let clock = ManualClock::new();
        clock.set(now.try_into().unwrap());
        let limiter = Limiter::builder("r", plan).clock(clock).build().unwrap();
        limiter.try_acquire_blocking("a", 1).unwrap();
        let wait = limiter.try_acquire_blocking("a", 1).unwrap_err().retry_after().unwrap();

        let start = anchor.to_zoned_datetime(jiff::tz::TimeZone::UTC);
        let guess = (now.as_second() - anchor.as_second()) / 2_629_746 - 2;
        let mut turns = (guess..).map(|months| start.checked_add(months.months()).unwrap().timestamp());
        let turn = turns.find(|turn| *turn > now).unwrap();
        prop_assert_eq!(wait.as_secs() as i64, turn.as_second() - now.as_second());
    }

    #[test]
    fn no_text_after_from_is_a_panic(text in "[0-9T:Z+ ./é-]{0,30}", date in "(2026-01-15[ T]?(09:30)?)?") {
        if let Ok(plan) = format!("1/d from {date}{text}").parse::<Quota>() {
            prop_assert_eq!(plan.to_string().parse(), Ok(plan));
        }
    }
}
