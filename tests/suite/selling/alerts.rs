//! Thresholds that fire once.

use std::sync::{Arc, Mutex, OnceLock};

use futures_util::FutureExt;
use tower_weir::{Charge, ConfigErrorKind, Handle, Key, RateLimitBuilder, Rule, UsageAlert};

use super::*;

/// The alerts that any of a test's layers have fired.
#[derive(Clone, Default)]
pub(crate) struct Inbox(Arc<Mutex<Vec<UsageAlert>>>);

impl Inbox {
    pub(crate) fn of(&self, rule: Rule) -> RateLimitBuilder {
        let inbox = self.clone();
        limits().rule(rule).on_alert(move |alert| inbox.0.lock().unwrap().push(alert.clone()))
    }

    pub(crate) fn take(&self) -> Vec<UsageAlert> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    /// The shares that have fired since the last call, once the layer has been flushed.
    pub(crate) async fn shares(&self, rig: &Rig) -> Vec<f64> {
        rig.handle().flush().await.unwrap();
        self.take().iter().map(UsageAlert::share).collect()
    }
}

const NONE: [f64; 0] = [];

on_each_store! {
    async fn each_threshold_fires_once_for_a_key_in_a_window(store: Store) {
        let inbox = Inbox::default();
        let rig = store.rig(inbox.of(rule(Quota::per_month(100)).alert_at([1.0, 0.07, 0.8])));
        for (cost, fired) in [(6, &[][..]), (1, &[0.07]), (72, &[]), (30, &[]), (21, &[0.8, 1.0]), (1, &[])] {
            rig.send(user("ada").cost(cost)).await;
            assert_eq!(inbox.shares(&rig).await, fired, "after {cost}");
        }

        rig.advance(secs(32 * DAY));
        rig.send(user("ada").cost(10)).await;
        rig.handle().flush().await.unwrap();
        let [alert] = &inbox.take()[..] else { panic!("the new window has one alert") };
        let left = alert.allowance();
        assert_eq!((alert.rule(), alert.key(), alert.share()), ("r", "ada", 0.07));
        assert_eq!((left.used(), left.limit(), left.reset()), (10, 100, secs(27 * DAY)));
        assert!(!format!("{alert:?}").contains("ada"));
    }

    async fn only_settled_usage_fires_an_alert(store: Store) {
        let inbox = Inbox::default();
        let rule = estimated(Quota::per_month(100)).refund_when(|status| status == 204);
        let rig = store.rig(inbox.of(rule.alert_at([0.5, 0.8, 1.0])));
        rig.send(user("a").cost(90).header("x-status", "204")).await;
        let open = rig.send(user("a").cost(90)).await.actual_cost();
        rig.send(user("a").cost(5)).await;
        open.set("r", 10);
        assert_eq!(inbox.shares(&rig).await, NONE);
        drop(open);
        assert_eq!(inbox.shares(&rig).await, NONE);

        // An estimate that stands, and then a running total.
        rig.send(user("a").cost(35)).await;
        assert_eq!(inbox.shares(&rig).await, [0.5]);
        let stream = rig.send(user("a").cost(40)).await.actual_cost();
        for (total, fired) in [(29, &[][..]), (30, &[0.8]), (49, &[]), (60, &[1.0]), (70, &[])] {
            stream.set("r", total);
            assert_eq!(inbox.shares(&rig).await, fired, "at {total}");
        }
    }

    async fn a_charge_that_a_response_can_undo_fires_once_it_stands(store: Store) {
        let inbox = Inbox::default();
        let rule = rule(Quota::per_month(10)).refund_when(|status| status == 204);
        let rig = store.rig(inbox.of(rule.alert_at([0.8])));
        rig.send(user("a").cost(9).header("x-status", "204")).await;
        assert_eq!(inbox.shares(&rig).await, NONE);
        rig.send(user("a").cost(9)).await;
        assert_eq!(inbox.shares(&rig).await, [0.8]);
    }

    async fn only_a_larger_plan_arms_an_alert_again(store: Store) {
        let inbox = Inbox::default();
        let rig = store.rig(inbox.of(by_plan(rule(Quota::per_month(10))).alert_at([0.8])));
        let handle = rig.handle();
        let charge = Charge::new("r", "a").cost(8);
        drop(handle.check(&[charge.clone().unconditional()]).await.unwrap());
        handle.flush().await.unwrap();
        assert_eq!(inbox.take().iter().map(UsageAlert::key).collect::<Vec<_>>(), ["a"]);

        drop(handle.check(&[charge.refund()]).await.unwrap());
        assert_eq!(rig.passes(1, user("a").cost(8)).await, 1);
        handle.reset("r", "a").await.unwrap();
        handle.replace_rules(handle.rules()).unwrap();
        assert_eq!(rig.passes(1, user("a").cost(8).with(Quota::per_month(9))).await, 1);
        assert_eq!(inbox.shares(&rig).await, NONE);

        let larger = user("a").with(Quota::per_month(20));
        rig.send(larger.clone().cost(7)).await;
        assert_eq!(inbox.shares(&rig).await, NONE);
        rig.send(larger).await;
        assert_eq!(inbox.shares(&rig).await, [0.8]);
    }

    async fn an_alert_names_any_key_and_the_count_is_the_same_one(store: Store) {
        let either = Key::bearer().or(Key::ip());
        for (key, text) in [(Some(either.and(Key::header("x-user"))), "192.0.2.1 a"), (None, "")] {
            let inbox = Inbox::default();
            let plain = key.into_iter().fold(Rule::new("r", Quota::per_month(2)), Rule::key);
            let rig = store.rig(inbox.of(plain.clone()));
            rig.send(user("a")).await;

            rig.handle().set_rule(plain.alert_at([1.0])).unwrap();
            assert_eq!(rig.passes(2, user("a")).await, 1);
            rig.handle().flush().await.unwrap();
            assert_eq!(inbox.take().iter().map(UsageAlert::key).collect::<Vec<_>>(), [text]);
        }
    }

    async fn a_request_that_has_queued_fires_its_alert(store: Store) {
        let inbox = Inbox::default();
        let monthly = Rule::new("monthly", Quota::per_month(2)).key(Key::header("x-user")).alert_at([1.0]);
        let rig = store.rig(inbox.of(monthly).rule(rule(Quota::per_minute(1).leaky_bucket(1))));
        rig.send(user("a")).await;
        let waiter = rig.queue(user("a")).await;
        assert_eq!(inbox.shares(&rig).await, NONE);

        rig.advance(secs(60));
        assert_eq!(waiter.await.status(), 200);
        rig.handle().flush().await.unwrap();
        assert_eq!(inbox.take().iter().map(UsageAlert::key).collect::<Vec<_>>(), ["a"]);
    }
}

#[tokio::test]
async fn the_hook_can_use_the_layer_and_can_panic() {
    let handle = Arc::new(OnceLock::<Handle>::new());
    let in_hook = handle.clone();
    let hook = move |alert: &UsageAlert| {
        let handle = in_hook.get().unwrap();
        handle.reset("r", alert.key()).now_or_never().unwrap().unwrap();
        handle.set_quota("r", Quota::per_month(50)).unwrap();
        panic!("as a user's code may");
    };
    let rig =
        Rig::new(limits().rule(estimated(Quota::per_month(10)).alert_at([0.5])).on_alert(hook));
    handle.set(rig.handle()).unwrap();

    rig.send(user("a")).await.actual_cost().set("r", 6);
    assert_eq!(rig.left("a").await, 50);
}

#[test]
fn threads_that_cross_together_fire_one_alert() {
    let inbox = Inbox::default();
    let handle = Rig::new(inbox.of(rule(Quota::per_month(8)).alert_at([0.5]))).handle();
    let charge_all = || {
        for key in (0..2_000).flat_map(|key| [key; 2]) {
            drop(handle.check(&[Charge::new("r", key.to_string())]).now_or_never());
        }
    };
    std::thread::scope(|scope| _ = [(); 4].map(|()| scope.spawn(charge_all)));
    assert_eq!(inbox.take().len(), 2_000);
}

#[test]
fn an_alert_needs_a_fixed_window_and_shares_of_it() {
    let daily = Quota::per_day(10);
    let with = |quota, shares: &[f64]| rule(quota).alert_at(shares.iter().copied());
    let many: Vec<_> = (1..=17).map(|n| f64::from(n) / 20.0).collect();
    for rule in [
        with(daily, &[0.8]),
        with(daily.sliding_window(4), &[0.8]),
        with(daily.sliding_log(), &[0.8]),
        Rule::in_flight("r", 5).alert_at([0.8]),
        with(daily.fixed_window(), &[80.0]),
        with(daily.fixed_window(), &[0.0]),
        with(daily.fixed_window(), &[f64::NAN]),
        with(daily.fixed_window(), &many),
    ] {
        let error = limits().rule(rule).build().unwrap_err();
        assert_eq!((error.kind(), error.setting()), (ConfigErrorKind::Rule, Some("alert_at")));
    }
}
