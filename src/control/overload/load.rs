//! CPU and memory use, sampled on the background thread for as long as any rule follows them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sysinfo::System;

use super::cgroup::Cgroup;
use crate::support::runtime;

const INTERVAL: Duration = Duration::from_millis(500);

/// The latest readings: shares from 0 to 1 as `f64` bits, or NaN where there is none to be had.
#[derive(Debug, Default)]
pub(super) struct Load {
    cpu: AtomicU64,
    memory: AtomicU64,
}

impl Load {
    pub(super) fn shared() -> Arc<Self> {
        static CURRENT: Mutex<Weak<Load>> = Mutex::new(Weak::new());
        let mut current = CURRENT.lock();
        current.upgrade().unwrap_or_else(|| {
            let load = Arc::<Self>::default();
            *current = Arc::downgrade(&load);
            runtime::background().spawn(keep_sampling(current.clone()));
            load
        })
    }

    pub(super) fn cpu(&self) -> f64 {
        f64::from_bits(self.cpu.load(Relaxed))
    }

    pub(super) fn memory(&self) -> f64 {
        f64::from_bits(self.memory.load(Relaxed))
    }
}

async fn keep_sampling(load: Weak<Load>) {
    let mut sampler =
        Sampler { system: System::new().ok(), cgroup: Cgroup::of_this_process(), last_cpu: None };
    // CPU use is the difference between two readings.
    sampler.cpu();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let Some(load) = load.upgrade() else { return };
        for (figure, reading) in [(&load.cpu, sampler.cpu()), (&load.memory, sampler.memory())] {
            figure.store(reading.unwrap_or(f64::NAN).to_bits(), Relaxed);
        }
    }
}

/// Reads the machine's or the container's load.
struct Sampler {
    system: Option<System>,
    cgroup: Cgroup,
    /// When the container's CPU time was last read, and what it was.
    last_cpu: Option<(Instant, f64)>,
}

impl Sampler {
    fn cpu(&mut self) -> Option<f64> {
        let system = self.system.as_mut()?;
        system.refresh_cpu_usage();
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let all_cores = system.cpus().iter().map(|core| (core.name(), core.usage()));
        let (cores, share) = use_of_allowed_cores(all_cores, &status)?;
        let Some(cpu) = self.cgroup.cpu(cores) else { return Some(share) };
        let now = Instant::now();
        let last = self.last_cpu.replace((now, cpu.seconds_used));
        Some(last.map_or(0.0, |(then, used)| {
            (cpu.seconds_used - used) / (now - then).as_secs_f64() / cpu.cores
        }))
    }

    fn memory(&mut self) -> Option<f64> {
        let system = self.system.as_mut()?;
        system.refresh_memory();
        let total = system.total_memory() as f64;
        let on_machine = 1.0 - system.available_memory() as f64 / total;
        Some(self.cgroup.memory(total).unwrap_or(on_machine))
    }
}

/// How many cores the process may run on, and the share of them in use.
///
/// `cores` gives each one's name and percentage. `status` is Linux's account of the process, whose list
/// of cores reflects both a cpuset and an affinity mask. With no such list, all cores count.
fn use_of_allowed_cores<'a>(
    cores: impl Iterator<Item = (&'a str, f32)>,
    status: &str,
) -> Option<(f64, f64)> {
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
    let holds = |range: &str, core: u32| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some((first.parse().ok()?..=last.parse().ok()?).contains(&core))
    };
    let is_allowed = |name: &str| match (list, name.trim_start_matches("cpu").parse()) {
        (Some(list), Ok(core)) => {
            list.trim().split(',').any(|range| holds(range, core) != Some(false))
        }
        _ => true,
    };
    let all: Vec<_> = cores.collect();
    let mut allowed: Vec<_> = all.iter().filter(|(name, _)| is_allowed(name)).collect();
    if allowed.is_empty() {
        // A container can be shown its own cores under other numbers.
        allowed.extend(&all);
    }

    let count = allowed.len() as f64;
    let total = allowed.iter().map(|core| f64::from(core.1)).sum::<f64>();
    (count > 0.0).then(|| (count, total / count / 100.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cores_that_the_process_may_use_count() {
        let names: Vec<_> = (0..8).map(|core| format!("cpu{core}")).collect();
        let cores =
            || names.iter().map(|name| (&name[..], if name == "cpu3" { 100.0 } else { 0.0 }));
        for (list, expected) in [("3", (1.0, 1.0)), ("0,2-4", (4.0, 0.25)), ("40-41", (8.0, 0.125))]
        {
            let status = format!("Cpus_allowed:\tff\nCpus_allowed_list:\t{list}\n");
            assert_eq!(use_of_allowed_cores(cores(), &status), Some(expected));
        }
        assert_eq!(use_of_allowed_cores(cores(), ""), Some((8.0, 0.125)));
    }

    #[test]
    fn sampling_reads_the_machine_and_stops_with_its_last_user() {
        let load = Arc::<Load>::default();
        let task = runtime::background().spawn(keep_sampling(Arc::downgrade(&load)));
        let deadline = Instant::now() + Duration::from_secs(30);
        while load.memory() == 0.0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
        assert!(load.memory() > 0.0 && load.memory() < 1.0, "{load:?}");
        assert!((0.0..1.5).contains(&load.cpu()), "{load:?}");

        drop(load);
        let _context = runtime::background().enter();
        let ended = runtime::block_on(tokio::time::timeout(Duration::from_secs(30), task));
        assert!(matches!(ended, Ok(Ok(()))));
    }
}
