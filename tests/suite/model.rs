//! Random rules, costs and times against a model that is slow and plainly right.

use std::collections::HashMap;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use tower_weir::{Charge, Key, KeyValue, Outcome, Quota, Rule};

use crate::support::*;

const SECOND: i128 = 1_000_000;

/// Times are in microseconds.
#[derive(Debug, Clone)]
struct ModelRule {
    count: u32,
    period: i128,
    kind: Kind,
    keyed: bool,
    on_route: bool,
    weighted: bool,
}

#[derive(Debug, Clone, Copy)]
enum Kind {
    Token { burst: u32, initial: u32, max_wait: i128 },
    Leaky { queue: u32 },
    Window { segments: u32 },
    Log,
}

#[derive(Debug, Clone)]
struct Step {
    after: i128,
    user: u8,
    on_route: bool,
    cost: u32,
}

/// The times and costs of all that a key was ever charged.
type History = Vec<(i128, u32)>;

impl ModelRule {
    fn real(&self, index: usize) -> Rule {
        let micros = |time| Duration::from_micros(time as u64);
        let quota = Quota::new(self.count, micros(self.period));
        let quota = match self.kind {
            Kind::Token { burst, initial, max_wait } => {
                quota.burst(burst).initial(initial).max_wait(micros(max_wait))
            }
            Kind::Leaky { queue } => quota.leaky_bucket(queue),
            Kind::Window { segments: 1 } => quota.fixed_window(),
            Kind::Window { segments } => quota.sliding_window(segments),
            Kind::Log => quota.sliding_log(),
        };
        let rule = Rule::new(index.to_string(), quota);
        let rule = if self.keyed { rule.key(Key::header("x-user")) } else { rule };
        let rule = if self.on_route { rule.route("/route") } else { rule };
        if self.weighted { rule.cost(stated_cost) } else { rule }
    }

    fn can_wait(&self) -> bool {
        matches!(self.kind, Kind::Token { max_wait: 1.., .. } | Kind::Leaky { queue: 1.. })
    }

    fn limit(&self) -> u32 {
        match self.kind {
            Kind::Token { burst, .. } => burst,
            Kind::Leaky { queue } => queue + 1,
            Kind::Window { .. } | Kind::Log => self.count,
        }
    }

    /// The units in use, times the period, so that fractions of a token are whole numbers.
    fn used(&self, history: &History, now: i128) -> i128 {
        let worth = |cost: u32| i128::from(cost) * self.period;
        let replay = |start: i128| {
            let drain = |(used, then): (i128, i128), at: i128| {
                (used - (at - then) * i128::from(self.count)).max(0)
            };
            drain(
                history
                    .iter()
                    .fold((start, 0), |state, &(at, cost)| (drain(state, at) + worth(cost), at)),
                now,
            )
        };
        let sum = |counts: &dyn Fn(i128) -> bool| {
            history.iter().filter(|(at, _)| counts(*at)).map(|&(_, cost)| worth(cost)).sum()
        };
        match self.kind {
            Kind::Token { burst, initial, .. } => replay(worth(burst - initial)),
            Kind::Leaky { .. } => replay(0),
            Kind::Window { segments } => {
                let segment = |at: i128| at * i128::from(segments) / self.period;
                sum(&|at| segment(at) > segment(now) - i128::from(segments))
            }
            Kind::Log => sum(&|at| now - at < self.period),
        }
    }

    fn left(&self, history: &History, now: i128) -> i128 {
        (i128::from(self.limit()) * self.period - self.used(history, now)).max(0) / self.period
    }

    /// The delay, rounded up, if the cost is admitted.
    fn admits(&self, history: &History, now: i128, cost: u32) -> Option<i128> {
        let (used, count) = (self.used(history, now), i128::from(self.count));
        let excess = used + (i128::from(cost) - i128::from(self.limit())) * self.period;
        let time = |amount: i128| (amount.max(0) + count - 1) / count;
        match self.kind {
            _ if cost == 0 => Some(0),
            _ if cost > self.limit() => None,
            Kind::Token { max_wait, .. } => (time(excess) <= max_wait).then(|| time(excess)),
            Kind::Leaky { .. } => (excess <= 0).then(|| time(used)),
            Kind::Window { .. } | Kind::Log => (excess <= 0).then_some(0),
        }
    }
}

fn rules() -> impl Strategy<Value = Vec<ModelRule>> {
    let token = (1..12_u32, 0..24_u32, prop_oneof![3 => Just(0), 1 => 0..4 * SECOND]).prop_map(
        |(burst, initial, max_wait)| Kind::Token { burst, initial: initial.min(burst), max_wait },
    );
    let kind = prop_oneof![
        3 => token,
        1 => (0..6_u32).prop_map(|queue| Kind::Leaky { queue }),
        1 => Just(Kind::Window { segments: 1 }),
        2 => (2..14_u32).prop_map(|segments| Kind::Window { segments }),
        2 => Just(Kind::Log),
    ];
    let period = prop_oneof![(1..30_i128).prop_map(|seconds| seconds * SECOND), 1_000..20 * SECOND];
    let rule = (1..30_u32, period, kind, any::<[bool; 3]>()).prop_map(
        |(count, period, kind, [keyed, on_route, weighted])| ModelRule {
            count,
            period,
            kind,
            keyed,
            on_route,
            weighted,
        },
    );
    prop::collection::vec(rule, 1..5)
}

/// Rules under which a request's moment is fixed on arrival: a queue alone, or none that queues.
fn predictable_rules() -> impl Strategy<Value = Vec<ModelRule>> {
    rules().prop_map(|mut rules| {
        let is_queue = rules[0].can_wait();
        rules.retain(|rule| rule.can_wait() == is_queue);
        rules.truncate(if is_queue { 1 } else { rules.len() });
        rules
    })
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let after =
        prop_oneof![8 => Just(0), 6 => 0..SECOND / 2, 3 => Just(SECOND), 1 => 0..20 * SECOND];
    let cost = prop_oneof![6 => Just(1), 2 => 0..5_u32, 1 => 0..14_u32];
    let step = (after, 0..2_u8, any::<bool>(), cost)
        .prop_map(|(after, user, on_route, cost)| Step { after, user, on_route, cost });
    prop::collection::vec(step, 60..120)
}

/// Redis's answers so far, or `None` in memory.
fn redis_calls(_rig: &Rig) -> Option<u64> {
    #[cfg(feature = "redis")]
    return _rig.handle().stats().redis.map(|redis| redis.calls);
    #[cfg(not(feature = "redis"))]
    None
}

fn delayed(rig: &Rig) -> u64 {
    rig.handle().stats().rules.iter().map(|rule| rule.delayed).sum()
}

/// The reply, or `None` once the request is in a queue.
async fn reply_or_queue(
    rig: &Rig,
    reply: &mut (impl Future<Output = Reply> + Unpin),
) -> Option<Reply> {
    let before = delayed(rig);
    poll_fn(|cx| match reply.poll_unpin(cx) {
        Poll::Pending if delayed(rig) == before => Poll::Pending,
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(reply) => Poll::Ready(Some(reply)),
    })
    .await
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

async fn compare(store: &Store, rules: &[ModelRule], steps: &[Step]) {
    let rig = store.rig(builder(rules));
    let mut histories = HashMap::<(usize, u8), History>::new();
    let (mut now, mut queue, mut turns) = (0, Pending::default(), Vec::new());
    for step in steps {
        now += step.after;
        rig.advance(Duration::from_micros(step.after as u64));
        if queue.len() > 0 {
            queue.settle(async || _ = left(&rig, rules, (0, 0)).await).await;
        }
        for (due, status) in queue.take_finished() {
            // Beside a real Redis real time passes too, and that can also end a short wait.
            let may_be_early = redis_calls(&rig).is_some() && due - now < 10 * SECOND;
            assert!(status == 200 && (due <= now || may_be_early), "at {now}");
            turns.swap_remove(turns.iter().position(|&turn| turn == due).unwrap());
        }
        assert!(turns.iter().all(|&due| due > now), "at {now}");
        let charges: Vec<_> = (rules.iter().enumerate())
            .filter(|(_, rule)| step.on_route || !rule.on_route)
            .map(|(index, rule)| {
                (
                    rule,
                    (index, step.user * u8::from(rule.keyed)),
                    if rule.weighted { step.cost } else { 1 },
                )
            })
            .collect();
        charges.iter().for_each(|(_, key, _)| _ = histories.entry(*key).or_default());
        let delay_at = |at| {
            charges.iter().try_fold(0, |longest, (rule, key, cost)| {
                Some(rule.admits(&histories[key], at, *cost)?.max(longest))
            })
        };

        let call =
            get(if step.on_route { "/route" } else { "/" }).header("x-user", step.user.to_string());
        let calls_before = redis_calls(&rig);
        let mut sent = tokio::task::coop::unconstrained(rig.send(call.cost(step.cost))).boxed();
        let reply = reply_or_queue(&rig, &mut sent).await;

        let Some(delay) = delay_at(now) else {
            let reply = reply.expect("a refusal is not queued");
            assert_eq!(reply.status(), 429, "at {now}");
            let was_repeated = calls_before.is_some() && redis_calls(&rig) == calls_before;
            match reply.retry_after().map(i128::from) {
                Some(wait) if was_repeated => {
                    assert_eq!(delay_at(now + (wait - 1) * SECOND), None, "at {now}")
                }
                Some(wait) => {
                    assert_eq!(
                        delay_at(now + (wait - 1) * SECOND),
                        None,
                        "{wait} s is late at {now}"
                    );
                    assert_ne!(delay_at(now + wait * SECOND), None, "{wait} s is early at {now}");
                }
                None => assert_eq!(delay_at(now + 100_000 * SECOND), None, "at {now}"),
            }
            let allowance = reply.refusal().allowance().unwrap();
            let (rule, key, _) =
                charges.iter().find(|(_, key, _)| key.0.to_string() == allowance.rule()).unwrap();
            assert!(
                was_repeated
                    || i128::from(allowance.remaining()) == rule.left(&histories[key], now),
                "at {now}"
            );
            continue;
        };

        charges
            .iter()
            .for_each(|(_, key, cost)| histories.get_mut(key).unwrap().push((now, *cost)));
        match reply {
            None => {
                turns.push(now + delay);
                queue.push(sent.map(move |reply| (now + delay, reply.status())));
            }
            Some(reply) => {
                assert_eq!((reply.status(), delay), (200, 0), "at {now}");
                let least =
                    charges.iter().map(|(rule, key, _)| rule.left(&histories[key], now)).min();
                let told = reply
                    .header("ratelimit")
                    .map(|text| text.split([';', '=']).nth(2).unwrap().parse().unwrap());
                assert_eq!(told, least, "at {now}");
            }
        }
    }
}

/// A pause, and then the rule, key and cost of each charge.
type Batch = (i128, Vec<(usize, u8, u32)>);

fn batches() -> impl Strategy<Value = Vec<Batch>> {
    let charge = || (0..4_usize, 0..40_u8, prop_oneof![5 => Just(1), 1 => 0..5_u32]);
    let charges = prop_oneof![4 => prop::collection::vec(charge(), 1..8), 1 => prop::collection::vec(charge(), 64)];
    prop::collection::vec((prop_oneof![Just(0), 0..2 * SECOND], charges), 30..50)
}

async fn compare_batches(store: &Store, rules: &[ModelRule], batches: &[Batch]) {
    let rig = store.rig(builder(rules));
    let names: Vec<_> = (0..rules.len()).map(|index| index.to_string()).collect();
    let mut histories = HashMap::<(usize, u8), History>::new();
    let mut now = 0;
    for (after, batch) in batches {
        now += after;
        rig.advance(Duration::from_micros(*after as u64));
        let mut totals = HashMap::<(usize, u8), u32>::new();
        let (mut keys, mut charges) = (Vec::new(), Vec::new());
        for &(rule, user, cost) in batch {
            let rule = rule % rules.len();
            let key = (rule, if rules[rule].keyed { user } else { 0 });
            let value =
                if rules[rule].keyed { user.to_string().into() } else { KeyValue::shared() };
            *totals.entry(key).or_default() += cost;
            histories.entry(key).or_default();
            keys.push(key);
            charges.push(Charge::new(&names[rule], value).cost(cost));
        }
        let delay = |key: &(usize, u8)| rules[key.0].admits(&histories[key], now, totals[key]);
        let delays: Vec<_> = keys.iter().map(delay).collect();
        let is_admitted = delays.iter().all(Option::is_some);
        if is_admitted {
            totals
                .iter()
                .for_each(|(key, cost)| histories.get_mut(key).unwrap().push((now, *cost)));
        }

        let calls_before = redis_calls(&rig);
        let decision = rig.handle().check(&charges).await.unwrap();
        let was_repeated = calls_before.is_some() && redis_calls(&rig) == calls_before;
        assert_eq!(decision.refusal().is_none(), is_admitted, "at {now}");
        for ((key, delay), status) in keys.iter().zip(delays).zip(decision.statuses()) {
            let expected = match delay {
                None => Outcome::Refused,
                Some(0) => Outcome::Allowed,
                Some(_) => Outcome::Delayed,
            };
            if was_repeated {
                assert!([expected, Outcome::NotAsked].contains(&status.outcome()), "at {now}");
            } else {
                let left = i128::from(status.allowance().unwrap().remaining());
                let expected_left = rules[key.0].left(&histories[key], now);
                assert_eq!((status.outcome(), left), (expected, expected_left), "at {now}");
            }
        }
    }
}

/// Every period and delay is a whole number of these. It is long enough that no real time does it.
const TICK: i128 = 100 * SECOND;

#[derive(Debug, Clone, Copy)]
enum Event {
    Tick,
    Arrive { user: u8, on_route: bool, cost: u32 },
    Leave(prop::sample::Index),
}

fn rules_in_ticks() -> impl Strategy<Value = Vec<ModelRule>> {
    let token = |(burst, ticks)| Kind::Token { burst, initial: burst, max_wait: ticks * TICK };
    let kind = prop_oneof![
        4 => (1..5_u32, prop_oneof![Just(0), 1..20_i128]).prop_map(token),
        3 => (0..8_u32).prop_map(|queue| Kind::Leaky { queue }),
        2 => (1..5_u32).prop_map(|segments| Kind::Window { segments }),
        1 => Just(Kind::Log),
    ];
    let count = prop::sample::select(&[2, 3, 4, 6, 12][..]);
    let rule =
        (count, kind, any::<[bool; 3]>()).prop_map(|(count, kind, [keyed, on_route, weighted])| {
            ModelRule { count, period: 12 * TICK, kind, keyed, on_route, weighted }
        });
    prop::collection::vec(rule, 1..5)
}

fn events() -> impl Strategy<Value = Vec<Event>> {
    let arrive = (0..3_u8, any::<bool>(), prop_oneof![5 => Just(1), 1 => 0..4_u32])
        .prop_map(|(user, on_route, cost)| Event::Arrive { user, on_route, cost });
    let leave = any::<prop::sample::Index>().prop_map(Event::Leave);
    prop::collection::vec(prop_oneof![4 => Just(Event::Tick), 6 => arrive, 1 => leave], 60..100)
}

/// The model is told only of requests that reach the handler, and at the moment that they do. Each
/// must fit every rule then, and in the end nothing else may have been charged.
async fn compare_arrivals(store: &Store, rules: &[ModelRule], events: &[Event]) {
    let rig = store.rig(builder(rules));
    let round_trip = async || _ = left(&rig, rules, (0, 0)).await;
    let mut histories = HashMap::<(usize, u8), History>::new();
    let (mut now, mut requests) = (0, Pending::default());
    let mut events = events.iter().copied();
    let mut ticks_after_the_last = 0;
    while let Some(event) = events.next().or((requests.len() > 0).then_some(Event::Tick)) {
        match event {
            Event::Tick => {
                now += TICK;
                rig.advance(Duration::from_micros(TICK as u64));
                ticks_after_the_last += 1;
                assert!(ticks_after_the_last <= 50, "a request outstayed every limit on waiting");
            }
            Event::Arrive { user, on_route, cost } => {
                let path = if on_route { "/route" } else { "/" };
                let reply = rig.send(get(path).header("x-user", user.to_string()).cost(cost));
                requests.push(reply.map(move |reply| (reply.status(), user, on_route, cost)));
                ticks_after_the_last = 0;
            }
            Event::Leave(_) if requests.len() == 0 => {}
            Event::Leave(which) => requests.cancel(which.index(requests.len())),
        }
        requests.settle(round_trip).await;
        for (_, user, on_route, cost) in requests.take_finished().into_iter().filter(|r| r.0 == 200)
        {
            for (index, rule) in rules.iter().enumerate().filter(|(_, r)| on_route || !r.on_route) {
                let history = histories.entry((index, user * u8::from(rule.keyed))).or_default();
                let cost = if rule.weighted { cost } else { 1 };
                assert_eq!(rule.admits(history, now, cost), Some(0), "rule {index} at {now}");
                history.push((now, cost));
            }
        }
    }
    for (index, rule) in rules.iter().enumerate() {
        for user in 0..if rule.keyed { 3 } else { 1 } {
            let left = left(&rig, rules, (index, user)).await;
            let history = histories.entry((index, user)).or_default();
            assert_eq!(left, rule.left(history, now), "rule {index}, user {user}");
        }
    }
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
