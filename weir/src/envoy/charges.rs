//! Puts hits to the library as charges, and reads one answer for each hit out of theirs.

use std::cmp::Reverse;

use smallvec::SmallVec;
use tonic::Status as Error;
use tower_weir::{Charge, Decision, Handle, Outcome, Quota, Refusal, Status};

use super::matching::{Cost, Hit, key_under};
use super::unit::Rate;

/// The most charges that the library decides as one.
const MAX_CHARGES: usize = 256;

/// What is asked of one hit, under each of its quotas.
#[derive(Clone, Copy)]
pub(super) struct Question<'a> {
    pub(super) hit: &'a Hit<'a>,
    pub(super) cost: Cost,
    /// Whether there need only be room for an ordinary cost, which is then not taken.
    pub(super) is_probe: bool,
    pub(super) is_shadow: bool,
}

/// The decisions on some questions. There is one, unless they are very many.
pub(super) struct Answers(SmallVec<[Decision; 1]>);

/// Decides questions about one domain.
pub(super) struct Asker<'a> {
    pub(super) limits: &'a Handle,
    pub(super) domain: &'a str,
}

impl<'a> Question<'a> {
    pub(super) fn new(hit: &'a Hit<'a>) -> Self {
        Self { hit, cost: hit.cost, is_probe: false, is_shadow: hit.is_shadow() }
    }

    /// Each quota, in the order of the charges.
    fn rates(&self) -> impl Iterator<Item = Option<Rate>> + use<'a> {
        [self.hit.rate].into_iter().chain(self.hit.shorter_rates().iter().copied().map(Some))
    }

    fn add_charges<'d>(&self, domain: &'d str, charges: &mut Vec<Charge<'d>>) {
        for (index, rate) in self.rates().enumerate() {
            let charge = match rate.filter(|_| index > 0) {
                Some(shorter) => Charge::new(domain, &key_under(&self.hit.key, shorter)[..]),
                None => Charge::new(domain, &self.hit.key[..]),
            };
            let charge = charge.quota(rate.map_or(Quota::unlimited(), |rate| rate.quota));
            let charge = match self.cost {
                Cost::Ordinary(units) if self.is_probe => charge.cost(units).check_only(),
                Cost::Ordinary(units) => charge.cost(units),
                Cost::Check => charge.check_only(),
                Cost::Own(units) => charge.cost(units).unconditional(),
                Cost::Refund(units) => charge.cost(units).refund(),
            };
            charges.push(if self.is_shadow { charge.shadow() } else { charge });
        }
    }
}

impl Asker<'_> {
    /// Takes all the ordinary costs or none.
    pub(super) async fn ask(&self, questions: &[Question<'_>]) -> Result<Answers, Error> {
        let charges = self.charges(questions.iter().copied());
        if charges.len() > MAX_CHARGES {
            return Box::pin(self.ask_in_parts(questions)).await;
        }
        Ok(Answers([self.check(&charges).await?].into()))
    }

    /// The costs are taken only once all have been seen to fit. If another request gets in between,
    /// what was taken is given back.
    async fn ask_in_parts(&self, questions: &[Question<'_>]) -> Result<Answers, Error> {
        let probes = self.charges(questions.iter().map(|it| Question { is_probe: true, ..*it }));
        let mut answers = Answers(SmallVec::new());
        for part in probes.chunks(MAX_CHARGES) {
            answers.0.push(self.check(part).await?);
        }
        if answers.refusal().is_some() || questions.iter().all(|it| it.is_probe) {
            return Ok(answers);
        }

        // Other costs have been taken with the probes, so here they are only read.
        let ordinary = |it: &Question| if let Cost::Ordinary(units) = it.cost { units } else { 0 };
        let charges = self.charges(
            questions.iter().map(|it| Question { cost: Cost::Ordinary(ordinary(it)), ..*it }),
        );
        for (index, part) in charges.chunks(MAX_CHARGES).enumerate() {
            answers.0[index] = self.check(part).await?;
            if answers.0[index].refusal().is_some() {
                for (part, decision) in charges.chunks(MAX_CHARGES).zip(&answers.0).take(index) {
                    let taken = part
                        .iter()
                        .zip(decision.statuses())
                        .filter(|(_, it)| it.outcome() == Outcome::Allowed);
                    let refunds: Vec<_> =
                        taken.map(|(charge, _)| charge.clone().refund()).collect();
                    drop(self.check(&refunds).await?);
                }
                break;
            }
        }
        Ok(answers)
    }

    fn charges<'q>(
        &self,
        questions: impl ExactSizeIterator<Item = Question<'q>>,
    ) -> Vec<Charge<'_>> {
        let mut charges = Vec::with_capacity(questions.len());
        questions.for_each(|question| question.add_charges(self.domain, &mut charges));
        charges
    }

    async fn check(&self, charges: &[Charge<'_>]) -> Result<Decision, Error> {
        self.limits.check(charges).await.map_err(|error| Error::internal(error.to_string()))
    }
}

impl Answers {
    /// The one with the longest wait.
    pub(super) fn refusal(&self) -> Option<&Refusal> {
        self.0
            .iter()
            .filter_map(Decision::refusal)
            .max_by_key(|it| (it.retry_after().is_none(), it.retry_after()))
    }

    /// For each question, the quota that refuses it for longest, or else the one with least left.
    pub(super) fn each<'a>(
        &'a self,
        questions: &'a [Question<'a>],
    ) -> impl Iterator<Item = (&'a Hit<'a>, Option<Rate>, &'a Status)> {
        let mut statuses = self.0.iter().flat_map(Decision::statuses);
        questions.iter().filter_map(move |question| {
            let (rate, status) =
                question.rates().zip(&mut statuses).max_by_key(|(_, status)| {
                    let left = status.allowance().map(|it| Reverse(it.remaining()));
                    (
                        status.outcome() == Outcome::Refused,
                        status.retry_after().unwrap_or(std::time::Duration::MAX),
                        left,
                    )
                })?;
            Some((question.hit, rate, status))
        })
    }
}
