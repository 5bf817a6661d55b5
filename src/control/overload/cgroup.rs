//! A container's CPU and memory limits, from Linux cgroups v2 or v1.
//!
//! sysinfo knows no CPU quotas, and counts page cache as memory in use.

use std::fs;
use std::path::{Path, PathBuf};

/// The groups that hold this process, each followed by those above it, since any may set a limit.
pub(super) struct Cgroup {
    groups: Vec<PathBuf>,
}

/// A container's share of the processors, and its use of them so far.
#[derive(Debug, PartialEq)]
pub(super) struct Cpu {
    pub(super) cores: f64,
    pub(super) seconds_used: f64,
}

impl Cgroup {
    pub(super) fn of_this_process() -> Self {
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self::new(Path::new("/sys/fs/cgroup"), &membership)
    }

    /// `membership` has lines of `id:controllers:path`, with no controllers under v2.
    fn new(mount: &Path, membership: &str) -> Self {
        let mut groups = Vec::new();
        for line in membership.lines() {
            let mut fields = line.splitn(3, ':').skip(1);
            let (Some(controllers), Some(path)) = (fields.next(), fields.next()) else {
                continue;
            };
            for controller in controllers.split(',') {
                if ["", "cpu", "memory"].contains(&controller) {
                    // A container may see only its own group, at the mount: the last ancestor.
                    let ancestors = Path::new(path.trim_start_matches('/')).ancestors();
                    groups.extend(ancestors.map(|group| mount.join(controller).join(group)));
                }
            }
        }
        Self { groups }
    }

    /// The tightest CPU quota and what its group has used, if it is less than `usable_cores`.
    pub(super) fn cpu(&self, usable_cores: f64) -> Option<Cpu> {
        (self.groups.iter())
            .filter_map(|group| cpu_v2(group).or_else(|| cpu_v1(group)))
            .filter(|cpu| cpu.cores > 0.0 && cpu.cores < usable_cores)
            .min_by(|a, b| a.cores.total_cmp(&b.cores))
    }

    /// The highest share of a memory limit in use, page cache aside, if any is below the machine's.
    pub(super) fn memory(&self, machine_bytes: f64) -> Option<f64> {
        (self.groups.iter())
            .filter_map(|group| memory_v2(group).or_else(|| memory_v1(group)))
            .filter(|&(_, limit)| limit < machine_bytes)
            .map(|(used, limit)| used.max(0.0) / limit)
            .max_by(f64::total_cmp)
    }
}

fn cpu_v2(group: &Path) -> Option<Cpu> {
    let max = group.join("cpu.max");
    Some(Cpu {
        cores: number(&max, 0)? / number(&max, 1)?,
        seconds_used: field(&group.join("cpu.stat"), "usage_usec")? / 1e6,
    })
}

fn cpu_v1(group: &Path) -> Option<Cpu> {
    let read = |group: &Path, file| number(&group.join(file), 0);
    // The accounting controller is mounted with the CPU's or beside it.
    let beside = PathBuf::from(group.to_str()?.replacen("/cpu/", "/cpuacct/", 1));
    Some(Cpu {
        cores: read(group, "cpu.cfs_quota_us")? / read(group, "cpu.cfs_period_us")?,
        seconds_used: read(group, "cpuacct.usage").or_else(|| read(&beside, "cpuacct.usage"))?
            / 1e9,
    })
}

fn memory_v2(group: &Path) -> Option<(f64, f64)> {
    let stat = |name| field(&group.join("memory.stat"), name);
    // Above `memory.high` a group is throttled, which is as bad as the hard limit.
    let limits = ["memory.max", "memory.high"].map(|file| number(&group.join(file), 0));
    let limit = limits.into_iter().flatten().min_by(f64::total_cmp)?;
    let cache = stat("active_file")? + stat("inactive_file")?;
    Some((number(&group.join("memory.current"), 0)? - cache, limit))
}

fn memory_v1(group: &Path) -> Option<(f64, f64)> {
    let stat = |name| field(&group.join("memory.stat"), name);
    let limit = number(&group.join("memory.limit_in_bytes"), 0)?;
    let cache = stat("total_active_file")? + stat("total_inactive_file")?;
    Some((number(&group.join("memory.usage_in_bytes"), 0)? - cache, limit))
}

/// The word at `index` in a file. `max`, which means no limit, is not a number.
fn number(file: &Path, index: usize) -> Option<f64> {
    let text = fs::read_to_string(file).ok()?;
    text.split_whitespace().nth(index)?.parse().ok()
}

/// The value in a file's `name value` line.
fn field(file: &Path, name: &str) -> Option<f64> {
    let text = fs::read_to_string(file).ok()?;
    let mut lines = text.lines().filter_map(|line| line.split_once(' '));
    lines.find(|(key, _)| *key == name)?.1.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(files: &[(&str, &str)]) -> tempfile::TempDir {
        let mount = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = mount.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        mount
    }

    #[test]
    fn v2_finds_a_limit_set_above_the_process_and_leaves_out_page_cache() {
        let mount = mount(&[
            ("pod/app/cpu.max", "max 100000\n"),
            ("pod/app/memory.max", "max\n"),
            ("pod/cpu.max", "50000 100000\n"),
            ("pod/cpu.stat", "usage_usec 2500000\nuser_usec 1\n"),
            ("pod/memory.max", "1000\n"),
            ("pod/memory.current", "950\n"),
            ("pod/memory.stat", "anon 250\ninactive_file 600\nactive_file 100\n"),
        ]);
        let cgroup = Cgroup::new(mount.path(), "0::/pod/app\n");
        let expected = Cpu { cores: 0.5, seconds_used: 2.5 };
        assert_eq!(cgroup.cpu(8.0), Some(expected));
        assert_eq!(cgroup.memory(1e9), Some(0.25));
    }

    #[test]
    fn v2_counts_memory_high_as_a_limit() {
        for max in ["max\n", "4000\n"] {
            let mount = mount(&[
                ("memory.max", max),
                ("memory.high", "1000\n"),
                ("memory.current", "900\n"),
                ("memory.stat", "inactive_file 0\nactive_file 0\n"),
            ]);
            assert_eq!(Cgroup::new(mount.path(), "0::/\n").memory(1e9), Some(0.9));
        }
    }

    #[test]
    fn v1_finds_a_container_that_sees_its_group_at_the_mount() {
        let mount = mount(&[
            ("cpu/cpu.cfs_quota_us", "200000\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
            ("cpuacct/cpuacct.usage", "3000000000\n"),
            ("memory/memory.limit_in_bytes", "1000\n"),
            ("memory/memory.usage_in_bytes", "900\n"),
            ("memory/memory.stat", "total_inactive_file 300\ntotal_active_file 100\n"),
        ]);
        let cgroup = Cgroup::new(mount.path(), "4:memory:/docker/a\n1:cpu,cpuacct:/docker/a\n");
        let expected = Cpu { cores: 2.0, seconds_used: 3.0 };
        assert_eq!(cgroup.cpu(8.0), Some(expected));
        assert_eq!(cgroup.memory(1e9), Some(0.5));
    }

    #[test]
    fn no_limit_leaves_it_to_the_machine() {
        let mount = mount(&[
            ("cpu/cpu.cfs_quota_us", "-1\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
            ("cpu/cpuacct.usage", "1\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/memory.usage_in_bytes", "900\n"),
            ("memory/memory.stat", "total_inactive_file 0\ntotal_active_file 0\n"),
        ]);
        let cgroup = Cgroup::new(mount.path(), "4:memory:/\n1:cpu:/\nnonsense\n");
        assert_eq!(cgroup.cpu(8.0), None);
        assert_eq!(cgroup.memory(1e9), None);
    }
}
