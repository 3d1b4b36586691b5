//! The options of SHUTDOWN, which `shutdown-on-sigterm` and `shutdown-on-sigint` take too.

use super::syntax::Syntax;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    /// `None` saves if there are `save` rules.
    pub save: Option<bool>,
    /// Do not wait for replicas.
    pub now: bool,
    /// Stop even if the files cannot be written.
    pub force: bool,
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
                _ => return None,
            }
        }
        Some(options)
    }
}

pub struct OnSignal;

impl Syntax<ShutdownOptions> for OnSignal {
    fn parse(&self, text: &str) -> Result<ShutdownOptions, String> {
        let words = text.split_ascii_whitespace().filter(|it| !it.eq_ignore_ascii_case("default"));
        ShutdownOptions::parse(words.map(str::as_bytes)).ok_or_else(|| {
            "argument(s) must be one of the following: default, save, nosave, now, force".into()
        })
    }

    fn show(&self, &ShutdownOptions { save, now, force }: &ShutdownOptions) -> String {
        let save = save.map(|save| if save { "save" } else { "nosave" });
        let words = [save, now.then_some("now"), force.then_some("force")];
        let text = words.into_iter().flatten().collect::<Vec<_>>().join(" ");
        if text.is_empty() { "default".into() } else { text }
    }

    fn is_list(&self) -> bool {
        true
    }
}
