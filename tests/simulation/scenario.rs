//! The rules and the steps that a seed gives.
//!
//! A new feature needs a field in [`RuleSetup`] or a [`Step`], a line that draws it, and a line that
//! applies it.

use std::fmt;

use fastrand::Rng;
use tower_weir::Outage;

use crate::ledger::{HOUR, Plan, Seconds, Shape};

pub(crate) const USERS: usize = 2;
pub(crate) const PLANS: usize = 3;
pub(crate) const LARGEST_COST: u32 = 30;
const STEPS: usize = 120;

#[derive(Debug, Clone)]
pub(crate) struct RuleSetup {
    /// The rule's own plan is the first.
    pub(crate) plans: [Plan; PLANS],
    pub(crate) has_plans: bool,
    /// Whether the last user has the last plan by an override, and not by `quota_from`.
    pub(crate) has_override: bool,
    pub(crate) has_estimate: bool,
    pub(crate) is_refundable: bool,
    /// The refusals that start a ban. Only the first rule has one.
    pub(crate) ban_after: Option<usize>,
    pub(crate) bans_everywhere: bool,
    /// Its plans are then all fixed windows.
    pub(crate) has_alerts: bool,
    pub(crate) warms_up: bool,
    /// Whether a quarter of each limit is kept for critical requests.
    pub(crate) has_reserve: bool,
    pub(crate) is_leased: bool,
    pub(crate) is_local: bool,
    /// How many hours its zone is ahead of UTC.
    pub(crate) offset: i8,
}

/// Each user's cap on requests in flight.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CapSetup {
    pub(crate) has_plans: bool,
    pub(crate) is_across_nodes: bool,
    pub(crate) has_reserve: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Setup {
    pub(crate) rules: Vec<RuleSetup>,
    pub(crate) nodes: usize,
    pub(crate) outage: Outage,
    pub(crate) cap: Option<CapSetup>,
    /// Whether each node's memory is saved to a file.
    pub(crate) is_saved: bool,
    /// Whether a further rule makes requests wait, for up to an hour.
    pub(crate) has_queue: bool,
    /// Whether the headers list every rule, and a blocked plan gets 402.
    pub(crate) has_own_responses: bool,
    pub(crate) tracks_clients: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Ordinary,
    CheckOnly,
    Unconditional,
    Refund,
}

/// One charge of a batch.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Item {
    pub(crate) rule: usize,
    pub(crate) user: usize,
    pub(crate) kind: Kind,
    pub(crate) cost: u32,
    pub(crate) is_critical: bool,
}

/// `which` picks among the requests that are under way, modulo their number.
#[derive(Debug, Clone)]
pub(crate) enum Step {
    Request {
        node: usize,
        user: usize,
        cost: u32,
        is_critical: bool,
    },
    /// A client that leaves before it has been decided.
    Abandon {
        node: usize,
        user: usize,
        cost: u32,
    },
    /// A handler states its total so far.
    State {
        which: usize,
        total: u32,
    },
    Respond {
        which: usize,
        is_free: bool,
    },
    /// A handler drops its `ActualCost`.
    Settle {
        which: usize,
    },
    /// A client leaves, from a handler or from the queue.
    Leave {
        which: usize,
    },
    /// Checks are made under the plan `checked`, whichever the user has.
    Batch {
        node: usize,
        items: Vec<Item>,
        checked: usize,
    },
    Peek {
        node: usize,
        rule: usize,
        user: usize,
    },
    Usage {
        node: usize,
        user: usize,
    },
    Reset {
        node: usize,
        rule: usize,
        user: usize,
    },
    /// A reset of the first rule, with a lift of its ban.
    Pardon {
        node: usize,
        user: usize,
    },
    /// A request for a route that no rule has.
    Elsewhere {
        node: usize,
        user: usize,
    },
    Ban {
        node: usize,
        user: usize,
        hours: Seconds,
    },
    ChangePlan {
        user: usize,
        plan: usize,
    },
    /// Gives a rule another quota on every node, or blocks it.
    SetQuota {
        rule: usize,
        plan: Option<Plan>,
    },
    Advance {
        hours: Seconds,
    },
    /// More new keys than the store holds, under a rule of their own.
    Flood {
        node: usize,
    },
    Flush {
        node: usize,
    },
    Cut {
        node: usize,
    },
    Freeze,
    /// A node is stopped or killed, and starts again with this cap on keys.
    Restart {
        node: usize,
        is_killed: bool,
        max_keys: usize,
    },
    /// Redis loses what nodes hold under the cap in flight.
    LoseLeases,
    /// Ends every fault, flushes every node, and compares the books.
    Audit,
}

/// The units of `limit` that a request may not use.
pub(crate) fn kept(has_reserve: bool, is_critical: bool, limit: u32) -> u32 {
    if has_reserve && !is_critical { limit.div_ceil(4).min(limit.saturating_sub(1)) } else { 0 }
}

pub(crate) struct Scenario {
    pub(crate) setup: Setup,
    pub(crate) steps: Vec<Step>,
}

impl Scenario {
    pub(crate) fn new(seed: u64, is_shared: bool) -> Self {
        let mut draw = Draw(Rng::with_seed(seed));
        let setup = draw.setup(is_shared);
        let mut steps = Vec::new();
        while steps.len() < STEPS {
            let step = draw.step(&setup, is_shared);
            // Most late writes are flushed, or the ledger could seldom say what a node knows.
            let is_late = matches!(step, Step::State { .. } | Step::Settle { .. });
            steps.push(step);
            if is_late && is_shared && draw.chance(60) {
                steps.extend((0..setup.nodes).map(|node| Step::Flush { node }));
            }
        }
        Self { setup, steps }
    }
}

struct Draw(Rng);

impl Draw {
    fn chance(&mut self, percent: u32) -> bool {
        self.0.u32(0..100) < percent
    }

    fn index(&mut self, count: usize) -> usize {
        self.0.u32(0..count as u32) as usize
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.index(choices.len())]
    }

    fn cost(&mut self) -> u32 {
        self.one_of(&[0, 1, 1, 1, 1, 2, 2, 3, 3, 5, 8, 13, LARGEST_COST])
    }

    fn plan(&mut self, offset: i8, must_be_fixed: bool) -> Plan {
        let day = self.one_of(&[1, 1, 28, 31]);
        let fixed = [
            Shape::Window { period: 6 * HOUR, segments: 1 },
            Shape::Anchored { period: 6 * HOUR, phase: 2 * HOUR },
            Shape::Month { offset, day },
            Shape::Month { offset, day },
        ];
        let others = [
            Shape::Bucket { interval: HOUR },
            Shape::Bucket { interval: HOUR / 3 },
            Shape::Window { period: 12 * HOUR, segments: 4 },
            Shape::Log { period: 5 * HOUR },
        ];
        let shapes = if must_be_fixed || self.chance(30) { fixed } else { others };
        Plan { shape: self.one_of(&shapes), limit: self.one_of(&[6, 12, 24, 48]) }
    }

    fn setup(&mut self, is_shared: bool) -> Setup {
        let nodes = if is_shared { 1 + self.index(4) } else { 1 };
        let count = 1 + self.index(3);
        let has_override = self.chance(20);
        let rule = |index| RuleSetup { has_override, ..self.rule(index, nodes) };
        let rules = (0..count).map(rule).collect();
        Setup {
            rules,
            nodes,
            outage: self.one_of(&[Outage::Local, Outage::Local, Outage::Local, Outage::Refuse]),
            cap: self.chance(35).then(|| CapSetup {
                has_plans: self.chance(50),
                is_across_nodes: self.chance(70),
                has_reserve: self.chance(30),
            }),
            is_saved: self.chance(60),
            has_queue: self.chance(20),
            has_own_responses: self.chance(50),
            tracks_clients: self.chance(50),
        }
    }

    fn rule(&mut self, index: usize, nodes: usize) -> RuleSetup {
        let offset = self.one_of(&[0, 9]);
        let has_alerts = self.chance(25);
        let plans = [(); PLANS].map(|()| self.plan(offset, has_alerts));
        let warms_up = self.chance(10);
        let is_leased = plans[0].is_bucket() && !warms_up && self.chance(20);
        RuleSetup {
            plans,
            has_plans: !warms_up && !is_leased && self.chance(60),
            has_override: false,
            has_estimate: !warms_up && self.chance(60),
            is_refundable: self.chance(40),
            ban_after: (index == 0 && self.chance(50)).then(|| 1 + self.index(3)),
            bans_everywhere: self.chance(50),
            has_alerts,
            warms_up,
            has_reserve: !is_leased && self.chance(30),
            is_leased,
            is_local: nodes == 1 && !is_leased && self.chance(15),
            offset,
        }
    }

    fn item(&mut self, setup: &Setup) -> Item {
        let kinds = [Kind::Ordinary, Kind::CheckOnly, Kind::Unconditional, Kind::Refund];
        Item {
            rule: self.index(setup.rules.len()),
            user: self.index(USERS),
            kind: self.one_of(&kinds),
            cost: self.0.u32(1..6),
            is_critical: self.chance(40),
        }
    }

    fn step(&mut self, setup: &Setup, is_shared: bool) -> Step {
        let node = self.index(setup.nodes);
        let user = self.index(USERS);
        let rule = self.index(setup.rules.len());
        let which = self.index(12);
        match self.0.u32(0..if is_shared { 206 } else { 195 }) {
            0..1 => Step::Pardon { node, user },
            1..5 => Step::Elsewhere { node, user },
            5..56 => Step::Request { node, user, cost: self.cost(), is_critical: self.chance(40) },
            56..59 => Step::Abandon { node, user, cost: self.cost() },
            59..87 => Step::State { which, total: self.cost() },
            87..107 => Step::Respond { which, is_free: self.chance(50) },
            107..127 => Step::Settle { which },
            127..133 => Step::Leave { which },
            133..143 => {
                let items = (0..1 + self.index(4)).map(|_| self.item(setup)).collect();
                Step::Batch { node, items, checked: self.index(PLANS) }
            }
            143..145 => Step::Peek { node, rule, user },
            145..148 => Step::Usage { node, user },
            148..152 => Step::Reset { node, rule, user },
            152..154 => Step::Ban { node, user, hours: self.one_of(&[0, 0, 2]) },
            154..162 => Step::ChangePlan { user, plan: self.index(PLANS) },
            162..165 => {
                let plan = self.plan(setup.rules[rule].offset, setup.rules[rule].has_alerts);
                Step::SetQuota { rule, plan: self.chance(85).then_some(plan) }
            }
            165..179 => Step::Advance { hours: self.one_of(&[1, 1, 1, 2, 3, 7, 30, 2_000]) },
            179..180 => Step::Flood { node },
            180..190 => Step::Audit,
            190..195 => Step::Restart {
                node,
                is_killed: self.chance(50),
                max_keys: self.one_of(&[60, 60, 2_000]),
            },
            195..201 => Step::Cut { node },
            201..202 => Step::Freeze,
            202..203 => Step::LoseLeases,
            _ => Step::Flush { node },
        }
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { nodes, outage, cap, has_queue, is_saved, .. } = self;
        write!(
            f,
            "{nodes} nodes, outage {outage:?}, cap {cap:?}, queue {has_queue}, saved {is_saved}"
        )?;
        self.rules.iter().enumerate().try_for_each(|(index, rule)| write!(f, "\n{index}: {rule:?}"))
    }
}
