//! Nodes, findings and plans as words and as JSON, the same for the commands and the dashboard.

mod findings;
mod import;
mod nodes;
mod page;
mod plans;
mod remedy;

pub use findings::{evidence, finding_json, headline, hex, row_json, summary};
pub use import::describe_import;
pub use nodes::{by_shard, node_json, role, state};
pub use page::{TextPage, escape};
pub use plans::DescribePlan;
pub use remedy::Remedy;
