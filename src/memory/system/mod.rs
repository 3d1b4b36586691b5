//! How much memory this process uses, and how much more the system allows it. Every function
//! returns `None` on systems other than Linux.

mod cgroup;

use std::fs::read_to_string;
use std::path::Path;

/// Returns the most that the process may take: the machine's memory, or the lowest limit of its
/// control groups.
pub fn limit_bytes() -> Option<u64> {
    let of_groups = cgroup::limits(Path::new("/")).into_iter().map(|limit| limit.bytes);
    of_groups.chain(machine_bytes()).min()
}

/// Returns the memory that is still free: the least that the machine or any of the process's
/// control groups has left.
pub fn available_bytes() -> Option<u64> {
    let of_machine = field("/proc/meminfo", "MemAvailable:").map(|kilobytes| kilobytes * 1024);
    let limits = cgroup::limits(Path::new("/"));
    let of_groups = limits.iter().map(|limit| limit.bytes.saturating_sub(limit.used_bytes));
    of_groups.chain(of_machine).min()
}

/// Returns the machine's total memory.
pub fn machine_bytes() -> Option<u64> {
    field("/proc/meminfo", "MemTotal:").map(|kilobytes| kilobytes * 1024)
}

/// Returns the process's resident set size (RSS).
pub fn resident_bytes() -> Option<u64> {
    let pages: u64 = read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// Reads the number that follows the word `name` in a file.
fn field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = read_to_string(path).ok()?;
    text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().ok()
}
