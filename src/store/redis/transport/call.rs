//! One script call: the command that carries its jobs, and the reading of its reply.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::BufMut;
use redis::{Pipeline, ServerError, Value};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::address::{Address, kind_of_server_error};
use super::config::ConnectionConfig;
use super::job::{Delivery, Fault, Job, JobKind, Reply, Retry, Sending, Sent, Spread};
use crate::error::StoreErrorKind::{Server, Settings};

/// One attempt at a job.
pub(super) struct Request {
    pub(super) job: Arc<Job>,
    pub(super) sending: Sending,
    pub(super) queued_at: Instant,
    pub(super) deadline: Instant,
    /// `None` once the sender has been told that there is no answer.
    pub(super) reply: Option<oneshot::Sender<Delivery>>,
}

impl Request {
    pub(super) fn answer(self, result: Result<Reply, Fault>) {
        let delivery = Delivery { result, job: self.job };
        if let Some(reply) = self.reply {
            _ = reply.send(delivery);
        }
    }

    pub(super) fn is_prompt(&self, now: Instant, config: &ConnectionConfig) -> bool {
        now <= self.queued_at + config.timeout / 8
    }
}

/// The jobs that go to a server together.
pub(super) struct Call {
    /// There is at least one.
    requests: Vec<Request>,
}

impl Call {
    /// The fewest calls that can carry these requests. Those for one key keep their order.
    pub(super) fn group(mut requests: Vec<Request>, config: &ConnectionConfig) -> Vec<Self> {
        let widest = config.routing.widest_call();
        let place = |a: &Request, b: &Request| match widest {
            Spread::Tags => Ordering::Equal,
            Spread::OneTag => a.job.hash_tag.cmp(&b.job.hash_tag),
            Spread::OneKey => a.job.keys.first().cmp(&b.job.keys.first()),
        };
        requests.sort_by(place);
        let are_apart = |a: &Request, b: &Request| {
            place(a, b).is_ne() || a.sending != b.sending || a.sending.alone
        };
        let mut calls = Vec::new();
        while let Some(index) = requests.windows(2).rposition(|pair| are_apart(&pair[0], &pair[1]))
        {
            calls.push(Self { requests: requests.split_off(index + 1) });
        }

        calls.extend((!requests.is_empty()).then_some(Self { requests }));
        calls.reverse();
        calls
    }

    fn sending(&self) -> Sending {
        self.requests[0].sending
    }

    /// Adds its commands. `server_time` is what the server's clock says `now`, in microseconds.
    pub(super) fn write(
        &self,
        pipeline: &mut Pipeline,
        config: &ConnectionConfig,
        now: Instant,
        server_time: i64,
    ) {
        let sending = self.sending();
        let call_has_failed = Arc::new(AtomicBool::new(false));
        let mut terms = Vec::with_capacity(1 + 8 * self.requests.len());
        terms.put_u8((!sending.read_only).into());
        for request in &self.requests {
            let time_left = request.deadline.saturating_duration_since(now).as_micros() as f64;
            let has_deadline = request.job.kind != JobKind::Detached;
            terms.put_f64_le(if has_deadline { server_time as f64 + time_left } else { f64::MAX });
            let is_prompt = request.is_prompt(now, config);
            *request.job.sent.lock() =
                Some(Sent { is_prompt, call_has_failed: call_has_failed.clone() });
        }

        let jobs = self.requests.iter().map(|request| &request.job);
        let keys = jobs.clone().flat_map(|job| &job.keys);
        let key_count = keys.clone().count();
        let arguments = keys.chain(jobs.map(|job| &job.argument)).chain([&terms]);
        let size: usize = arguments.clone().map(Vec::len).sum();
        let mut command = redis::Cmd::with_capacity(key_count + self.requests.len() + 4, size + 64);
        if sending.with_source {
            command.arg("EVAL").arg(config.script.source);
        } else {
            command.arg("EVALSHA").arg(&config.script.hash);
        }
        command.arg(key_count);
        for argument in arguments {
            command.arg(&argument[..]);
        }
        if sending.asking {
            pipeline.cmd("ASKING");
        }
        pipeline.add_command(command);
    }

    /// Takes its own replies from those to the whole pipeline. Returns an item for each job, and
    /// the server's time.
    pub(super) fn read(
        &self,
        values: &mut impl Iterator<Item = Value>,
        address: &Address,
        config: &ConnectionConfig,
    ) -> Result<(Vec<Value>, i64), Fault> {
        let asked = if self.sending().asking { values.next() } else { None };
        match (asked, values.next()) {
            (Some(Value::ServerError(error)), _) | (_, Some(Value::ServerError(error))) => {
                Err(self.fault(&error, address, config))
            }
            (_, Some(Value::Array(mut items))) => match items.pop().and_then(read_time) {
                Some(time) if items.len() == self.requests.len() => Ok((items, time)),
                _ => Err(unexpected(address)),
            },
            _ => Err(unexpected(address)),
        }
    }

    fn fault(&self, error: &ServerError, address: &Address, config: &ConnectionConfig) -> Fault {
        let details = error.details().unwrap_or_default();
        let place = || details.rsplit(' ').next().unwrap_or_default().to_owned();
        let kind = kind_of_server_error(error.code(), details);
        let cause = || address.error(kind, format_args!("{} {details}", error.code()));

        // Redis 6 and some proxies put an error inside a general one.
        let is = |code: &str| error.code() == code || details.contains(code);
        let keys_apart =
            if self.requests.len() > 1 { Fault::Retry(Retry::Alone) } else { Fault::KeysApart };
        match error.code() {
            "NOSCRIPT" => Fault::Retry(Retry::WithSource),
            "MOVED" if config.is_cluster => Fault::Retry(Retry::Moved(place())),
            "ASK" if config.is_cluster => Fault::Retry(Retry::Ask(place())),
            "MOVED" | "ASK" => Fault::Server(
                address.error(Settings, "it is one node of a Cluster; use RedisStore::cluster"),
            ),
            "TRYAGAIN" => keys_apart,
            _ if is("CROSSSLOT") => {
                config.routing.enforce_slots();
                keys_apart
            }
            _ if is("READONLY") => Fault::Retry(Retry::Reconnect(cause())),
            // A password that has expired can be asked for again.
            "NOAUTH" if address.renews_credentials() => Fault::Retry(Retry::Reconnect(cause())),
            _ if is("OOM") || is("MISCONF") || is("NOREPLICAS") => Fault::CannotWrite(cause()),
            _ => Fault::Server(cause()),
        }
    }

    pub(super) fn answer(self, items: Vec<Value>, time: i64, address: &Address) {
        let is_read_only = self.sending().read_only;
        let stamps = (time as u64 + 2..).step_by(2);
        for ((request, item), stamp) in self.requests.into_iter().zip(items).zip(stamps) {
            request.answer(match item {
                Value::BulkString(answers) => Ok(Reply { answers, stamp, is_read_only }),
                Value::Nil => Err(Fault::Retry(Retry::Late)),
                error @ Value::Array(_) => {
                    let text =
                        redis::from_redis_value::<Vec<String>>(error).unwrap_or_default().concat();
                    Err(Fault::Key(address.error(kind_of_server_error("", &text), text)))
                }
                _ => Err(unexpected(address)),
            });
        }
    }

    /// Tells each sender of `fault`, but keeps the jobs. True if a late answer would have to be undone.
    pub(super) fn give_up(&mut self, fault: &Fault) -> bool {
        for Request { job, reply, .. } in &mut self.requests {
            let delivery = Delivery { result: Err(fault.clone()), job: job.clone() };
            _ = reply.take().map(|reply| reply.send(delivery));
        }
        self.requests.iter().any(|request| request.job.undo.lock().is_some())
    }

    pub(super) fn fail(self, fault: &Fault) {
        self.requests.into_iter().for_each(|request| request.answer(Err(fault.clone())));
    }
}

/// Seconds and microseconds, as text.
fn read_time(value: Value) -> Option<i64> {
    let Value::BulkString(text) = value else { return None };
    let (seconds, micros) = str::from_utf8(&text).ok()?.split_once(' ')?;
    Some(
        i64::from(seconds.parse::<u32>().ok()?) * 1_000_000
            + i64::from(micros.parse::<u32>().ok()?),
    )
}

fn unexpected(address: &Address) -> Fault {
    Fault::Server(address.error(Server, "sent an unexpected reply"))
}
