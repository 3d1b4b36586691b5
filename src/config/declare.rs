//! Turns the declarations in `table.rs` into the `Settings` struct and its table.

use super::Settings;

/// One row of the table.
pub struct Setting {
    /// The main name, then any aliases.
    pub names: &'static [&'static str],
    /// Lines that each start with a space, as doc comments do.
    pub help: &'static str,
    pub default: &'static str,
    pub change: Change,
    pub is_list: fn() -> bool,
    pub choices: fn() -> Vec<&'static str>,
    pub set: fn(&mut Settings, &str) -> Result<(), String>,
    pub show: fn(&Settings) -> String,
}

/// When a setting may be given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    AtStart,
    /// By CONFIG SET only under `enable-protected-configs`: it chooses where files are written.
    Protected,
    /// Also by CONFIG SET.
    Live,
}

macro_rules! settings {
    ($(
        $(#[doc = $help:literal])+
        $($name:literal)|+ => $field:ident: $type:ty, $change:ident, $default:literal, $syntax:expr;
    )+) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $($(#[doc = $help])+ pub $field: $type,)+
            /// What `memory_limit` comes to, in bytes. 0 means no limit.
            pub maxmemory: usize,
            /// Whether the user gave `appendonly` a value, or left it to the default.
            pub is_appendonly_set: bool,
            pub user_lines: Vec<super::secret::UserLine>,
            pub origin: super::load::Origin,
            /// The values given to settings that have no effect, by main name.
            pub unused: std::collections::BTreeMap<&'static str, String>,
        }

        impl Default for Settings {
            fn default() -> Settings {
                Settings {
                    $($field: $syntax.parse($default).expect("a default is valid"),)+
                    maxmemory: 0,
                    is_appendonly_set: false,
                    user_lines: Vec::new(),
                    origin: Default::default(),
                    unused: Default::default(),
                }
            }
        }

        pub static TABLE: &[super::declare::Setting] = &[$(super::declare::Setting {
            names: &[$($name),+],
            help: concat!($($help),+),
            default: $default,
            change: super::declare::Change::$change,
            is_list: || Syntax::<$type>::is_list(&$syntax),
            choices: || Syntax::<$type>::choices(&$syntax),
            set: |settings, text| $syntax.update(&mut settings.$field, text),
            show: |settings| $syntax.show(&settings.$field),
        }),+];
    };
}
