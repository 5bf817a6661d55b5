//! Fixed windows, sliding windows and logs.

use tower_weir::Quota;

use crate::support::*;

on_each_store!(
    async fn only_a_fixed_window_passes_double_around_a_boundary(store: Store) {
        let second = Quota::per_second(100);
        let three = Quota::new(150, secs(3));
        for (quota, boundary, each, expected) in [
            (second.fixed_window(), 1_000, 100, 200),
            (second.sliding_window(10), 1_000, 100, 100),
            (second.sliding_log(), 1_000, 100, 100),
            (three.fixed_window(), 3_000, 150, 300),
            (three.sliding_window(3), 3_000, 150, 150),
        ] {
            let rig = store.rig(only(quota));
            rig.advance(ms(boundary - 100));
            let before = rig.passes(each, user("a")).await;
            rig.advance(ms(200));
            assert_eq!(before + rig.passes(each, user("a")).await, expected, "{quota}");
        }
    }

    async fn a_fixed_window_reopens_on_the_epoch_grid(store: Store) {
        let rig = store.rig(only(Quota::per_minute(1).fixed_window()));
        rig.send(user("a")).await;
        rig.advance(secs(45));
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(15)));
        assert_eq!(rig.send(user("b")).await.status(), 200);
        assert_eq!(rig.send(user("b")).await.verdict(), (429, Some(15)));
    }

    async fn a_sliding_window_waits_for_just_enough_segments(store: Store) {
        let rig = store.rig(only(Quota::per_minute(6).sliding_window(6)));
        rig.advance(secs(5));
        rig.send(user("a")).await;
        rig.advance(secs(50));
        assert_eq!(rig.passes(5, user("a")).await, 5);
        rig.advance(secs(1));
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(4)));
        assert_eq!(rig.send(user("a").cost(2)).await.verdict(), (429, Some(54)));
    }

    async fn an_idle_sliding_window_is_empty(store: Store) {
        for idle in [60, 600] {
            let rig = store.rig(only(Quota::per_minute(6).sliding_window(3_600)));
            assert_eq!(rig.passes(9, user("a")).await, 6);
            rig.advance(secs(idle));
            assert_eq!(rig.passes(9, user("a")).await, 6);
        }
    }

    async fn requests_in_one_instant_all_count_in_a_log(store: Store) {
        let rig = store.rig(only(Quota::per_minute(10).sliding_log()));
        assert_eq!(rig.passes(1_000, user("a")).await, 10);
    }

    async fn no_period_of_a_long_log_holds_more_than_its_limit(store: Store) {
        let rig = store.rig(only(Quota::per_second(300).sliding_log()));
        let (mut now, mut admitted) = (0, Vec::new());
        for step in 0..4_000_u64 {
            let gap = step * step % 5;
            rig.advance(ms(gap));
            now += gap;
            let in_period = admitted.iter().rev().take_while(|&&at| at + 1_000 > now).count();
            let passed = rig.send(user("a")).await.status() == 200;
            assert_eq!(passed, in_period < 300, "at {now} ms");
            admitted.extend(passed.then_some(now));
        }
        assert!(admitted.len() > 2_000 && admitted.len() < 4_000);
    }
);

#[tokio::test]
async fn a_daily_window_resets_at_midnight_utc() {
    let rig = Rig::on_tokio_time(
        only(Quota::per_day(1).fixed_window()).headers(tower_weir::Headers::Legacy),
    );
    let reset: u64 =
        rig.send(user("a")).await.header("x-ratelimit-reset").unwrap().parse().unwrap();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert_eq!(reset % 86_400, 0);
    assert!(reset.abs_diff(now) <= 86_400);
}
