//! How much memory this process has, and how much more it can take.

use std::fs::read_to_string;

/// The less of what the machine and the process's control group have left. Known on Linux only.
pub fn available_bytes() -> Option<u64> {
    let of_machine = field("/proc/meminfo", "MemAvailable:").map(|kilobytes| kilobytes * 1024);
    let of_group = left("memory.max", "memory.stat", "anon")
        .or_else(|| left("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"));
    of_machine.into_iter().chain(of_group).min()
}

/// Known on Linux only.
pub fn machine_bytes() -> Option<u64> {
    field("/proc/meminfo", "MemTotal:").map(|kilobytes| kilobytes * 1024)
}

/// Known on Linux only.
pub fn resident_bytes() -> Option<u64> {
    let pages: u64 = read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// Cached files are not counted as used, since the kernel gives them up.
fn left(limit: &str, statistics: &str, used: &str) -> Option<u64> {
    let limit: u64 = read_to_string(format!("/sys/fs/cgroup/{limit}")).ok()?.trim().parse().ok()?;
    Some(limit.saturating_sub(field(&format!("/sys/fs/cgroup/{statistics}"), used)?))
}

fn field(path: &str, name: &str) -> Option<u64> {
    let text = read_to_string(path).ok()?;
    text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().ok()
}
