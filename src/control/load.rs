//! CPU and memory use, sampled on the background thread for as long as any rule follows them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sysinfo::System;

use super::cgroup::Cgroup;
use crate::runtime;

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
        let cores = system.cpus().len() as f64;
        let Some(cpu) = self.cgroup.cpu(cores) else {
            return (cores > 0.0).then(|| f64::from(system.global_cpu_usage()) / 100.0);
        };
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

#[cfg(test)]
mod tests {
    use super::*;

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
