//! `os`, of which a script has only `clock`.

use rustix::time::{ClockId, clock_gettime};

use crate::scripting::vm::{Lua, Result, RustFunction, Value};

pub const FUNCTIONS: &[(&str, RustFunction)] = &[("clock", clock)];

/// `os.clock`. It gives the CPU seconds of the script's thread, since the process's would include
/// the other workers' commands.
fn clock(lua: &mut Lua) -> Result {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    lua.return_value(Value::Number(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9))
}
