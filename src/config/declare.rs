//! Turns the declarations in `table.rs` into the `Settings` struct and its table.

use super::Settings;

/// One row of the table of settings. Its functions wrap the setting's field and its `Syntax`.
pub struct Setting {
    /// The main name, then any aliases.
    pub names: &'static [&'static str],
    /// The help text. It comes from a doc comment, so it starts with a space.
    pub help: &'static str,
    /// The default, as a user would write it.
    pub default: &'static str,
    pub mutability: Mutability,
    pub is_list: fn() -> bool,
    pub choices: fn() -> Vec<&'static str>,
    pub set: fn(&mut Settings, &str) -> Result<(), String>,
    pub show: fn(&Settings) -> String,
}

/// When a setting can be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mutability {
    /// Only in the config file or on the command line.
    AtStart,
    /// Also by CONFIG SET, but only under `enable-protected-configs`, since the setting chooses
    /// where files are written.
    Protected,
    /// Also by CONFIG SET.
    Live,
}

macro_rules! settings {
    ($(
        $(#[doc = $help:literal])+
        $($name:literal)|+ => $field:ident: $type:ty, $mutability:ident, $default:literal, $syntax:expr;
    )+) => {
        /// The values of all settings. Each one has been checked.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Settings {
            $($(#[doc = $help])+ pub $field: $type,)+
            /// The number of bytes that `memory_limit` comes to. 0 means no limit.
            pub maxmemory: usize,
            /// Whether the user gave `appendonly` a value, or left it to the default.
            pub is_appendonly_set: bool,
            /// Whether the user gave `hide-user-data-from-log` a value.
            pub is_hide_user_data_set: bool,
            /// The `rename-command` lines of the config file and the command line.
            pub renames: Vec<super::renames::Rename>,
            /// The `user` lines of the config file and the command line.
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
                    is_hide_user_data_set: false,
                    renames: Vec::new(),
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
            mutability: super::declare::Mutability::$mutability,
            is_list: || Syntax::<$type>::is_list(&$syntax),
            choices: || Syntax::<$type>::choices(&$syntax),
            set: |settings, text| $syntax.update(&mut settings.$field, text),
            show: |settings| $syntax.show(&settings.$field),
        }),+];
    };
}
