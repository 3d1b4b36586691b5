//! `math.random` with the generator of POSIX's `lrand48`, so that a seed gives the same numbers as
//! in Redis.

use crate::scripting::vm::{Lua, LuaError, Result, RustFunction, Value};

pub const FUNCTIONS: &[(&str, RustFunction)] = &[("random", random), ("randomseed", randomseed)];

fn random(lua: &mut Lua) -> Result {
    let state = lua.run_state().random_state.get_or_insert_with(|| fastrand::u64(..));
    *state = state.wrapping_mul(0x5_DEEC_E66D).wrapping_add(11) % (1 << 48);
    let fraction = f64::from((*state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
    let bound = |number| lua.integer_argument(number).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.top() {
        0 => return lua.return_value(Value::Number(fraction)),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(LuaError::message("wrong number of arguments")),
    };
    if low > high {
        return Err(LuaError::argument(lua.top(), "interval is empty"));
    }
    lua.return_value(Value::Number((fraction * (high - low + 1.0)).floor() + low))
}

fn randomseed(lua: &mut Lua) -> Result {
    let seed = lua.integer_argument(1)? as u32;
    // This is the state that `srand48` sets.
    lua.run_state().random_state = Some(u64::from(seed) << 16 | 0x330E);
    Ok(0)
}
