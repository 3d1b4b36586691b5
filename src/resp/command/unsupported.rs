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
    ("Evenkeel runs no modules", "module|load module|loadex module|unload"),
];

/// Returns why a node lacks the command with a name such as `arset` or `module|load`, if it is one
/// that Redis or Valkey has.
pub fn why_unsupported(name: &[u8]) -> Option<&'static str> {
    let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
    let found = UNSUPPORTED.iter().find(|(_, names)| names.split(' ').any(is_named));
    found.map(|(reason, _)| *reason)
}
