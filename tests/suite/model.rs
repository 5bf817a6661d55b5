//! Random rules, costs and times against a model that is slow and plainly right.

use std::collections::HashMap;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use tower_weir::{ActualCost, Ban, Charge, Key, KeyValue, Outcome, Quota, Reason, Rule};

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
    Token {
        burst: u32,
        initial: u32,
        max_wait: i128,
    },
    Leaky {
        queue: u32,
    },
    Window {
        segments: u32,
    },
    /// Its period is not used, but for scale.
    Month,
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

/// In a bucket's history, a cost that makes it full again, so that a refund can restate its debt.
const RESTART: u32 = u32::MAX;

fn month_of(moment: i128) -> (i16, i8) {
    let date = jiff::Timestamp::from_microsecond(moment as i64)
        .unwrap()
        .to_zoned_datetime(jiff::tz::TimeZone::UTC);
    (date.year(), date.month())
}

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
            Kind::Month => Quota::per_month(self.count),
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
            Kind::Window { .. } | Kind::Month | Kind::Log => self.count,
        }
    }

    /// The units in use, times the period, so that fractions of a token are whole numbers.
    fn used(&self, history: &History, now: i128) -> i128 {
        let worth = |cost: u32| i128::from(cost) * self.period;
        let replay = |start: i128| {
            let drain = |(used, then): (i128, i128), at: i128| {
                (used - (at - then) * i128::from(self.count)).max(0)
            };
            let charge = |state, &(at, cost): &(i128, u32)| {
                (if cost == RESTART { 0 } else { drain(state, at) + worth(cost) }, at)
            };
            drain(history.iter().fold((start, 0), charge), now)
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
            Kind::Month => sum(&|at| month_of(at) == month_of(now)),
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
            Kind::Window { .. } | Kind::Month | Kind::Log => (excess <= 0).then_some(0),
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

const HOUR: i128 = 3_600 * SECOND;

/// A ban's length, refusals, window and longest doubling, with times in hours.
type ModelBan = (i128, usize, i128, Option<i128>);

#[derive(Debug, Clone, Copy)]
enum LateEvent {
    Wait {
        steps: i128,
    },
    Arrive {
        user: u8,
        estimate: u32,
    },
    /// States the cost of one of the requests that were served.
    Settle {
        which: prop::sample::Index,
        actual: u32,
    },
}

/// One key's bans.
#[derive(Default)]
struct Conduct {
    refusals: Vec<i128>,
    /// The last ban's end and length.
    last_ban: Option<(i128, i128)>,
}

impl Conduct {
    fn is_banned(&self, now: i128) -> bool {
        self.last_ban.is_some_and(|(end, _)| now < end)
    }

    fn refuse(&mut self, (length, refusals, within, longest): ModelBan, now: i128) {
        self.refusals.push(now);
        if self.refusals.iter().filter(|&&at| now - at < within * HOUR).count() >= refusals {
            let length = match (self.last_ban, longest) {
                (Some((end, last)), Some(longest)) if now - end < longest * HOUR => {
                    (2 * last).min(longest)
                }
                _ => length,
            };
            *self = Self { refusals: Vec::new(), last_ban: Some((now + length * HOUR, length)) };
        }
    }
}

/// A rule whose units take whole hours, and perhaps its ban.
fn selling_rule() -> impl Strategy<Value = (ModelRule, Option<ModelBan>)> {
    let kind = prop_oneof![
        2 => (1..20_u32).prop_map(|burst| Kind::Token { burst, initial: burst, max_wait: 0 }),
        2 => (1..5_u32).prop_map(|segments| Kind::Window { segments }),
        2 => Just(Kind::Month),
        1 => Just(Kind::Log),
    ];
    let rule = (prop::sample::select(&[6, 12, 24][..]), kind).prop_map(|(count, kind)| ModelRule {
        count,
        period: 24 * HOUR,
        kind,
        keyed: true,
        on_route: false,
        weighted: true,
    });
    let ban = (1..20_i128, 1..4_usize, 1..30_i128, prop::option::of(20..90_i128));
    (rule, prop::option::of(ban))
}

fn late_events() -> impl Strategy<Value = Vec<LateEvent>> {
    let event = prop_oneof![
        3 => prop_oneof![4 => 1..8_i128, 1 => 1..400_i128].prop_map(|steps| LateEvent::Wait { steps }),
        6 => (0..2_u8, prop_oneof![4 => 0..6_u32, 1 => 0..40_u32])
            .prop_map(|(user, estimate)| LateEvent::Arrive { user, estimate }),
        3 => (any::<prop::sample::Index>(), prop_oneof![3 => 0..6_u32, 1 => 0..40_u32])
            .prop_map(|(which, actual)| LateEvent::Settle { which, actual }),
    ];
    prop::collection::vec(event, 60..100)
}

/// A request that was served, and has yet to state its cost.
struct Unsettled {
    cost: ActualCost,
    user: u8,
    /// Its estimate's place in the key's history.
    entry: usize,
    /// When a bucket would have been full again, had nothing been charged after it.
    refilled_at: i128,
}

/// Estimates, their corrections and bans, on one rule. Time passes in steps of one unit's refill, so a
/// bucket always holds whole units.
async fn compare_late_costs(
    store: &Store,
    rule: &ModelRule,
    ban: Option<ModelBan>,
    events: &[LateEvent],
) {
    let hours = |count: i128| Duration::from_secs(3_600 * count as u64);
    let mut real = rule.real(0).estimate(stated_cost);
    if let Some((length, refusals, within, longest)) = ban {
        let ban = Ban::lasting(hours(length)).after(refusals as u32, hours(within));
        real = real.ban(longest.map_or(ban, |longest| ban.doubling_up_to(hours(longest))));
    }
    let rig = store.rig(limits().rule(real));
    let interval = rule.period / i128::from(rule.count);
    let (mut histories, mut conducts) = <([History; 2], [Conduct; 2])>::default();
    let (mut now, mut unsettled) = (0, Vec::<Unsettled>::new());
    for &event in events {
        match event {
            LateEvent::Wait { steps } => {
                now += steps * interval;
                rig.advance(Duration::from_micros((steps * interval) as u64));
            }
            LateEvent::Arrive { user: name, estimate } => {
                let (history, conduct) =
                    (&mut histories[name as usize], &mut conducts[name as usize]);
                let reply = rig.send(user(name).cost(estimate)).await;
                let estimate = estimate.min(rule.limit());
                let fits =
                    |history: &History, at| rule.admits(history, at, estimate.max(1)).is_some();
                if fits(history, now) && !conduct.is_banned(now) {
                    assert_eq!(reply.status(), 200, "at {now}");
                    history.push((now, estimate));
                    let refilled_at = now + rule.used(history, now) / i128::from(rule.count);
                    let entry = history.len() - 1;
                    unsettled.push(Unsettled {
                        cost: reply.actual_cost(),
                        user: name,
                        entry,
                        refilled_at,
                    });
                    continue;
                }
                if let Some(ban) = ban.filter(|_| !conduct.is_banned(now)) {
                    conduct.refuse(ban, now);
                }
                let reason =
                    if conduct.is_banned(now) { Reason::Banned } else { Reason::OverQuota };
                assert_eq!(reply.refusal().reason(), reason, "at {now}");
                let passes = |at| fits(history, at) && !conduct.is_banned(at);
                let then = now + i128::from(reply.retry_after().unwrap()) * SECOND;
                assert_eq!((passes(then - SECOND), passes(then)), (false, true), "at {now}");
            }
            LateEvent::Settle { .. } if unsettled.is_empty() => {}
            LateEvent::Settle { which, actual } => {
                let request = unsettled.swap_remove(which.index(unsettled.len()));
                request.cost.set("0", actual);
                let history = &mut histories[request.user as usize];
                let estimate = history[request.entry].1;
                if actual >= estimate {
                    history.push((now, actual - estimate));
                } else if let Kind::Token { .. } = rule.kind {
                    // What has refilled since the charge is back already.
                    let outstanding = (request.refilled_at - now).max(0) / interval;
                    let debt = rule.used(history, now) / rule.period;
                    let debt = (debt - outstanding.min((estimate - actual).into())).max(0);
                    history.push((now, RESTART));
                    history.push((now, debt as u32));
                } else {
                    history[request.entry].1 = actual;
                }
            }
        }
        for (user, history) in (0..).zip(&histories) {
            let left = left(&rig, std::slice::from_ref(rule), (0, user)).await;
            assert_eq!(left, rule.left(history, now), "user {user} at {now}");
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
