//! Topologies for tests, made without a network.

use super::{ClusterView, NodeInfo, NodeReport, ServerVersion, Topology};
use crate::admin::access::Access;

/// Returns a topology in which all nodes agree. Each is given as `id server primary slots...`, and
/// ports start at 7000.
pub fn topology(nodes: &[&str]) -> Topology {
    let words: Vec<Vec<_>> = nodes.iter().map(|node| node.split(' ').collect()).collect();
    let visit = |me: usize| {
        let line = |(index, words): (usize, &Vec<&str>)| {
            let myself = if index == me { "myself," } else { "" };
            let role = if words[2] == "-" { "master" } else { "slave" };
            let id = words[0];
            let primary = words[2];
            let slots = words[3..].join(" ");
            format!(
                "{id} ::1:700{index}@1700{index},host {myself}{role} {primary} 0 0 1 up {slots}"
            )
        };
        let text: Vec<_> = words.iter().enumerate().map(line).collect();
        let view = ClusterView::parse(&text.join("\n")).unwrap();
        let info = format!("{}_version:1\ncluster_state:ok\nmaster_link_status:up", words[me][1]);
        let row = view.me().clone();
        let server = ServerVersion::of(&info);
        let migrations = if server.name == "Redis" { None } else { Some(Vec::new()) };
        NodeInfo::new(
            &row,
            row.address,
            Ok(NodeReport { view, server, keys: 0, info, migrations, write_refusals: Vec::new() }),
        )
    };
    Topology {
        access: Access::default(),
        seed_args: "seed:1".into(),
        nodes: (0..nodes.len()).map(visit).collect(),
    }
}
