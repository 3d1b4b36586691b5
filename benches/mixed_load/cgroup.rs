//! A control group with a memory limit and no swap, as a container has.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

const V1_MOUNT: &str = "/sys/fs/cgroup/memory";
const V2_MOUNT: &str = "/sys/fs/cgroup";

/// A control group of version 1 or 2. It is removed when dropped, which its processes must be first.
pub struct Cgroup {
    folder: PathBuf,
    /// The file that counts the processes that were killed for lack of memory.
    events: &'static str,
}

impl Cgroup {
    /// Makes a group as close below this process's own as it can, so that the limits on that apply
    /// to it too.
    pub fn create(limit_bytes: u64) -> io::Result<Cgroup> {
        let name = format!("evenkeel-bench-{}", std::process::id());
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        if let Some(own) = own_group(&groups, "memory") {
            let folder = Path::new(V1_MOUNT).join(own).join(name);
            fs::create_dir(&folder)?;
            let group = Cgroup { folder, events: "memory.oom_control" };
            group.set("memory.limit_in_bytes", limit_bytes)?;
            group.set_if_present("memory.memsw.limit_in_bytes", limit_bytes)?;
            return Ok(group);
        }

        // In version 2, a group that has processes cannot limit the memory of its children.
        let own = Path::new(V2_MOUNT).join(own_group(&groups, "").unwrap_or_default());
        let parent = own.ancestors().find(|folder| limits_children(folder));
        let folder = parent.ok_or(io::Error::other("no group controls memory"))?.join(name);
        fs::create_dir(&folder)?;
        let group = Cgroup { folder, events: "memory.events" };
        group.set("memory.max", limit_bytes)?;
        group.set_if_present("memory.swap.max", 0)?;
        Ok(group)
    }

    /// Returns a command that runs `program` in the group from its start, when it reads its limits.
    pub fn command(&self, program: &Path) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", r#"echo $$ > "$0" && exec "$@""#]);
        command.arg(self.folder.join("cgroup.procs")).arg(program);
        command
    }

    /// Returns whether the kernel has killed a process of the group for lack of memory.
    pub fn has_killed(&self) -> bool {
        let events = fs::read_to_string(self.folder.join(self.events)).unwrap();
        events.lines().filter_map(|line| line.strip_prefix("oom_kill ")).any(|count| count != "0")
    }

    fn set(&self, file: &str, value: u64) -> io::Result<()> {
        fs::write(self.folder.join(file), value.to_string())
    }

    fn set_if_present(&self, file: &str, value: u64) -> io::Result<()> {
        if self.folder.join(file).exists() { self.set(file, value) } else { Ok(()) }
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.folder) {
            eprintln!("Cannot remove {}: {error}", self.folder.display());
        }
    }
}

/// Returns this process's group for a controller. Each line of `groups` is `id:controllers:path`,
/// and that of version 2 names no controller.
fn own_group<'g>(groups: &'g str, controller: &str) -> Option<&'g str> {
    groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        controllers.split(',').any(|name| name == controller).then_some(path)
    })
}

fn limits_children(folder: &Path) -> bool {
    let controllers = fs::read_to_string(folder.join("cgroup.subtree_control")).unwrap_or_default();
    controllers.split_whitespace().any(|name| name == "memory")
}
