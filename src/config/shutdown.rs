//! The options of SHUTDOWN, which `shutdown-on-sigterm` and `shutdown-on-sigint` take too.

use super::syntax::Syntax;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    /// Whether to write a snapshot. `None` writes one if there are `save` rules.
    pub save: Option<bool>,
    /// Whether to stop without waiting for replicas.
    pub now: bool,
    /// Whether to stop even if the files cannot be written.
    pub force: bool,
    /// Whether to keep running if this node would still own slots, unless `force` is set.
    pub safe: bool,
    /// Whether a primary first hands its slots to a replica.
    pub failover: bool,
}

impl ShutdownOptions {
    pub fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Option<ShutdownOptions> {
        let mut options = ShutdownOptions::default();
        for word in words {
            match &word.to_ascii_lowercase()[..] {
                b"save" if options.save != Some(false) => options.save = Some(true),
                b"nosave" if options.save != Some(true) => options.save = Some(false),
                b"now" => options.now = true,
                b"force" => options.force = true,
                b"safe" => options.safe = true,
                b"failover" => options.failover = true,
                _ => return None,
            }
        }
        Some(options)
    }
}

/// The syntax of `shutdown-on-sigterm` and `shutdown-on-sigint`.
pub struct OnSignal;

impl Syntax<ShutdownOptions> for OnSignal {
    fn parse(&self, text: &str) -> Result<ShutdownOptions, String> {
        let words = text.split_ascii_whitespace().filter(|it| !it.eq_ignore_ascii_case("default"));
        ShutdownOptions::parse(words.map(str::as_bytes)).ok_or_else(|| {
            let choices = "default, save, nosave, now, force, safe, failover";
            format!("argument(s) must be one of the following: {choices}")
        })
    }

    fn show(&self, options: &ShutdownOptions) -> String {
        let mut words = Vec::new();
        if let Some(save) = options.save {
            words.push(if save { "save" } else { "nosave" });
        }
        if options.now {
            words.push("now");
        }
        if options.force {
            words.push("force");
        }
        if options.safe {
            words.push("safe");
        }
        if options.failover {
            words.push("failover");
        }
        if words.is_empty() { "default".into() } else { words.join(" ") }
    }

    fn is_list(&self) -> bool {
        true
    }
}
