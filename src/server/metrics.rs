//! The page that Prometheus scrapes. Each subsystem writes its own metrics.

use crate::commands;
use crate::node::Node;
use crate::observe::metrics::{self, MetricsPage};

/// Returns the node's metrics in Prometheus's text format. It blocks for some milliseconds.
pub fn page(node: &Node) -> String {
    let mut page = MetricsPage::default();
    let version = [(env!("CARGO_PKG_VERSION"), 1)];
    page.labelled("build_info", "The version of Evenkeel.", "version", version);
    page.single("ready", "Whether /readyz passes.", u8::from(node.replication.readiness().is_ok()));
    let totals = node.store.totals();
    page.single("keys", "Keys in all databases.", totals.keys);
    page.single("expiring_keys", "Keys with a deadline.", totals.expiring);
    let cluster_info = node.cluster.view().info();
    metrics::write_fields(&mut page, &(commands::default_info(node) + &cluster_info));
    node.replication.write_metrics(&mut page);
    node.migration.write_metrics(&mut page);
    node.skew.write_metrics(&mut page);
    metrics::write_commands(&mut page, &node.stats);
    page.into_text()
}
