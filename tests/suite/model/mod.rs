//! Random rules, costs and times against a model that is slow and plainly right. It holds the
//! arithmetic to the microsecond, where `tests/simulation/` holds the features together.

mod arrivals;
mod batches;
mod late_costs;
mod requests;
mod rule;

use proptest::test_runner::TestRunner;
use tower_weir::KeyValue;

use self::arrivals::{compare_arrivals, events, rules_in_ticks};
use self::batches::{batches, compare_batches};
use self::late_costs::{compare_late_costs, late_events, selling_rule};
use self::requests::{compare, predictable_rules, steps};
use self::rule::{ModelRule, rules};
use crate::support::*;

/// Redis's answers so far, or `None` in memory.
fn redis_calls(_rig: &Rig) -> Option<u64> {
    #[cfg(feature = "redis")]
    return _rig.handle().stats().redis.map(|redis| redis.calls);
    #[cfg(not(feature = "redis"))]
    None
}

/// What the store says that a user has left of a rule.
async fn left(rig: &Rig, rules: &[ModelRule], (rule, user): (usize, u8)) -> i128 {
    let key = if rules[rule].keyed { user.to_string().into() } else { KeyValue::shared() };
    rig.handle().peek(&rule.to_string(), key).await.unwrap().remaining().into()
}

fn builder(rules: &[ModelRule]) -> tower_weir::RateLimitBuilder {
    let rules = rules.iter().enumerate();
    rules.fold(limits(), |builder, (index, rule)| builder.rule(rule.real(index)))
}

fn check(store: &Store, cases: u32) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime =
        runtime.enable_all().start_paused(matches!(store, Store::Memory)).build().unwrap();
    let outcome =
        TestRunner::new(seeded(cases)).run(&(predictable_rules(), steps()), |(rules, steps)| {
            runtime.block_on(compare(store, &rules, &steps));
            Ok(())
        });
    outcome.unwrap();
    let outcome =
        TestRunner::new(seeded(cases / 2)).run(&(rules(), batches()), |(rules, batches)| {
            runtime.block_on(compare_batches(store, &rules, &batches));
            Ok(())
        });
    outcome.unwrap();
    let outcome =
        TestRunner::new(seeded(cases)).run(&(rules_in_ticks(), events()), |(rules, events)| {
            runtime.block_on(compare_arrivals(store, &rules, &events));
            Ok(())
        });
    outcome.unwrap();
    let outcome = TestRunner::new(seeded(cases)).run(
        &(selling_rule(), late_events()),
        |((rule, ban), events)| {
            runtime.block_on(compare_late_costs(store, &rule, ban, &events));
            Ok(())
        },
    );
    outcome.unwrap();
}

#[test]
fn memory_agrees_with_the_model() {
    check(&Store::Memory, 200);
}

#[cfg(feature = "redis")]
#[test]
fn redis_agrees_with_the_model_on_the_same_traces() {
    check(&Store::Redis(redis_server::Server::start()), 200);
}
