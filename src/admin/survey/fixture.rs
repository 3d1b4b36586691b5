//! Topologies for tests, made without a network.

use super::{Node, Report, Server, Survey, View};
use crate::admin::access::Access;

/// Returns a topology in which all nodes agree. Each is given as `id server primary slots...`, and
/// ports start at 7000.
pub fn survey(nodes: &[&str]) -> Survey {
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
        let view = View::parse(&text.join("\n")).unwrap();
        let info = format!("{}_version:1\ncluster_state:ok\nmaster_link_status:up", words[me][1]);
        let row = view.me().clone();
        let server = Server::of(&info);
        let jobs = if server.name == "Redis" { None } else { Some(Vec::new()) };
        Node::new(
            &row,
            row.address,
            Ok(Report { view, server, keys: 0, info, jobs, write_refusals: Vec::new() }),
        )
    };
    Survey {
        access: Access::default(),
        seed: "seed:1".into(),
        nodes: (0..nodes.len()).map(visit).collect(),
    }
}
