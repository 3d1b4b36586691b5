//! Finds the memory limits of this process's control group and of the groups above it.
//!
//! `/proc/self/cgroup` names the group, and `/proc/self/mountinfo` says which part of the tree is
//! mounted where. A container usually sees only its own group, and a systemd unit the whole tree.

use std::fs;
use std::path::{Path, PathBuf};

use super::field;

/// The memory limit of one control group.
pub struct Limit {
    pub bytes: u64,
    /// The group's anonymous memory. The page cache is not counted, since the kernel can reclaim
    /// it.
    pub used_bytes: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// Returns the limit of each group that has one. `root` is `/`, except in tests.
pub fn limits(root: &Path) -> Vec<Limit> {
    let read = |name| fs::read(root.join(name)).unwrap_or_default();
    let groups = read("proc/self/cgroup");
    let mounts = read("proc/self/mountinfo");
    let groups = String::from_utf8_lossy(&groups);

    let mut limits = Vec::new();
    for mount in String::from_utf8_lossy(&mounts).lines().filter_map(Mount::parse) {
        let Some(group) = own_group(&groups, mount.version) else { continue };
        let Ok(below_mount) = Path::new(group).strip_prefix(&mount.top_group) else { continue };
        for group in below_mount.ancestors() {
            limits.extend(read_limit(&root.join(&mount.folder).join(group), mount.version));
        }
    }
    limits
}

/// A mounted tree of groups that may control memory.
struct Mount {
    version: Version,
    /// The group that is at the top of the mount.
    top_group: PathBuf,
    /// Where it is mounted, without the leading slash.
    folder: PathBuf,
}

impl Mount {
    /// Parses a line of `mountinfo`: `id parent device top folder ... - type source options`.
    fn parse(line: &str) -> Option<Mount> {
        let (mount_fields, filesystem_fields) = line.split_once(" - ")?;
        let version = match filesystem_fields.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => Version::Two,
            ["cgroup", _, options] if lists_memory(options) => Version::One,
            _ => return None,
        };
        let unescape =
            |path: &str| PathBuf::from(path.replace("\\040", " ").replace("\\134", "\\"));
        let mut paths = mount_fields.split(' ').skip(3);
        let top_group = unescape(paths.next()?);
        let folder = unescape(paths.next()?.trim_start_matches('/'));
        Some(Mount { version, top_group, folder })
    }
}

/// Returns the path of this process's group. Each line of `groups` is `id:controllers:path`, and
/// version 2 lists no controllers.
fn own_group(groups: &str, version: Version) -> Option<&str> {
    groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let is_wanted = match version {
            Version::One => lists_memory(controllers),
            Version::Two => controllers.is_empty(),
        };
        is_wanted.then_some(path)
    })
}

fn lists_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

/// Reads the limit of the group in `folder`, if it has one.
fn read_limit(folder: &Path, version: Version) -> Option<Limit> {
    let number = |name| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
    let statistic = |name| field(folder.join("memory.stat"), name);
    let (bytes, used_bytes) = match version {
        Version::One => {
            // This figure also covers the groups above, which a container cannot see.
            let inherited = statistic("hierarchical_memory_limit");
            (inherited.or(number("memory.limit_in_bytes"))?, statistic("total_rss"))
        }
        Version::Two => (number("memory.max")?, statistic("anon")),
    };
    Some(Limit { bytes, used_bytes: used_bytes.unwrap_or(0) })
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIFIED: &str =
        "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";

    /// Returns each limit and its use, on a system with these files under `/sys/fs/cgroup`.
    fn found(groups: &str, mounts: &str, files: &[(&str, &str)]) -> Vec<(u64, u64)> {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        write("proc/self/cgroup", groups);
        write("proc/self/mountinfo", mounts);
        for (name, text) in files {
            write(&format!("sys/fs/cgroup/{name}"), text);
        }
        limits(root.path()).iter().map(|limit| (limit.bytes, limit.used_bytes)).collect()
    }

    #[test]
    fn a_container_has_its_limit_at_the_top() {
        let files = [("memory.max", "500\n"), ("memory.stat", "anon 20\nfile 300\n")];
        assert_eq!(found("0::/\n", UNIFIED, &files), [(500, 20)]);
        assert_eq!(found("0::/\n", UNIFIED, &[("memory.max", "max\n")]), []);
    }

    #[test]
    fn a_systemd_unit_has_its_own_limit_and_those_of_its_slices() {
        let files = [
            ("a.slice/b.slice/evenkeel@7000.service/memory.max", "900\n"),
            ("a.slice/b.slice/memory.max", "max\n"),
            ("a.slice/memory.max", "700\n"),
            ("a.slice/other.service/memory.max", "1\n"),
        ];
        let groups = "0::/a.slice/b.slice/evenkeel@7000.service\n";
        assert_eq!(found(groups, UNIFIED, &files), [(900, 0), (700, 0)]);
    }

    #[test]
    fn version_1_is_read_whichever_part_of_the_tree_is_mounted() {
        let groups = "5:cpu,cpuacct:/\n4:memory:/pods/a\\x2db\n0::/\n";
        let mount =
            |top| format!("9 8 0:3 {top} /sys/fs/cgroup/memory rw - cgroup none rw,memory\n");
        let whole = [
            ("memory/pods/a\\x2db/memory.limit_in_bytes", "800\n"),
            ("memory/pods/memory.limit_in_bytes", "600\n"),
        ];
        assert_eq!(found(groups, &mount("/"), &whole), [(800, 0), (600, 0)]);
        let own = [
            ("memory/memory.limit_in_bytes", "800\n"),
            ("memory/memory.stat", "rss 1\nhierarchical_memory_limit 600\ntotal_rss 30\n"),
        ];
        assert_eq!(found(groups, &mount("/pods/a\\134x2db"), &own), [(600, 30)]);
    }
}
