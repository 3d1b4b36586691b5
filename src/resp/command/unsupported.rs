//! The commands of Redis and Valkey that a node refuses, because it lacks what they work on.

/// The names of such commands and subcommands, by the reason why they are refused.
const UNSUPPORTED: [(&str, &str); 3] = [
    (
        "Evenkeel does not hold arrays",
        "arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget \
         armset arnext arop arring arscan arseek arset",
    ),
    (
        "Evenkeel does not hold vector sets",
        "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim",
    ),
    (NO_MODULES, "module|load module|loadex module|unload"),
];

const NO_MODULES: &str = "Evenkeel runs no modules";

/// What stands before the dot in the commands of the modules that are distributed with Redis and
/// Valkey, such as JSON.GET.
const MODULE_PREFIXES: &str = "bf cf cms ft _ft json search tdigest timeseries topk ts";

/// The ACL categories that have only unsupported commands.
const CATEGORIES: &str = "array bloom cms cuckoo json search tdigest timeseries topk";

/// Returns why a node lacks the command with a name such as `arset` or `module|load`, if it is one
/// that Redis or Valkey has.
pub fn why_unsupported(name: &[u8]) -> Option<&'static str> {
    if let Some(dot) = name.iter().position(|&byte| byte == b'.') {
        let is_one_word = name.iter().all(u8::is_ascii_graphic);
        return (is_one_word && is_listed(&name[..dot], MODULE_PREFIXES)).then_some(NO_MODULES);
    }
    let found = UNSUPPORTED.iter().find(|(_, names)| is_listed(name, names));
    found.map(|(reason, _)| *reason)
}

/// Returns whether `name`, without its `@`, is an ACL category of unsupported commands.
pub fn is_unsupported_category(name: &[u8]) -> bool {
    is_listed(name, CATEGORIES)
}

fn is_listed(name: &[u8], list: &str) -> bool {
    list.split(' ').any(|listed| name.eq_ignore_ascii_case(listed.as_bytes()))
}
