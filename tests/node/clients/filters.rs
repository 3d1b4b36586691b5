//! The filters of CLIENT LIST and CLIENT KILL.

use crate::support::{Client, Node, assert_contains, wait_until};

/// Returns the names of the connections that CLIENT LIST gives for the filters.
#[track_caller]
fn listed(client: &mut Client, filters: &str) -> String {
    let list = client.run(&format!("CLIENT LIST {filters}")).text();
    let names = list.split(' ').filter_map(|field| field.strip_prefix("name="));
    names.filter(|name| !name.is_empty()).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_connection_must_pass_every_filter() {
    let node = Node::solo();
    let [mut me, mut app, mut feed] = ["me", "app", "feed"].map(|name| {
        let mut client = node.client();
        client.check(&format!("CLIENT SETNAME {name}"), "+OK");
        client
    });
    me.check("ACL SETUSER shop on nopass ~* +@all", "+OK");
    for command in [
        "AUTH shop x",
        "CLIENT SETINFO LIB-NAME redis-py",
        "CLIENT SETINFO LIB-VER 8.2",
        "CLIENT CAPA redirect unknown",
        "READONLY",
        "SELECT 3",
        "WATCH {k}1 {k}2",
    ] {
        app.check(command, "+OK");
    }
    assert_contains(&app.run("CLIENT INFO").text(), " multi=-1 watch=2 ");
    let [app_id, feed_id] = [&mut app, &mut feed].map(|client| client.run("CLIENT ID").integer());
    let address = app.socket().local_addr().unwrap();
    feed.run("SUBSCRIBE news");
    wait_until("the subscriber shows", || listed(&mut me, "TYPE pubsub") == "feed");

    let only_app =
        ["NAME app", "USER shop", "LIB-NAME redis-py", "LIB-VER 8.2", "CAPA r", "DB 3", "FLAGS r"];
    let also = [format!("ID {app_id}"), format!("ADDR {address}")];
    for filter in only_app.into_iter().chain(also.iter().map(String::as_str)) {
        assert_eq!(listed(&mut me, filter), "app", "{filter}");
        assert_eq!(listed(&mut me, &format!("not-{filter}")), "me feed", "NOT-{filter}");
    }
    for filter in ["IP 127.0.0.1", &format!("LADDR {node}")] {
        assert_eq!(listed(&mut me, filter), "me app feed", "{filter}");
        assert_eq!(listed(&mut me, &format!("NOT-{filter}")), "", "NOT-{filter}");
    }
    me.check("CLIENT LIST DB 16", "-ERR DB number should be between 0 and 15");
    assert_eq!(listed(&mut me, "FLAGS N"), "me");
    assert_eq!(listed(&mut me, "FLAGS rP"), "");
    assert_eq!(listed(&mut me, "MAXAGE 9999"), "");
    assert_eq!(listed(&mut me, "SKIPME yes NOT-TYPE pubsub"), "app");
    assert_eq!(listed(&mut me, &format!("ID {app_id} {feed_id} USER default")), "feed");

    wait_until("the others are idle", || listed(&mut me, "IDLE 1") == "app feed");
    me.check("CLIENT KILL MAXAGE 1 NOT-NAME feed NOT-FLAGS N", ":1");
    app.expect_closed();
    me.check("CLIENT KILL NAME feed IDLE x", "-ERR idle is not an integer or out of range");
    me.check("CLIENT KILL NAME me", ":0");
    me.check("CLIENT KILL NAME feed", ":1");
    feed.expect_closed();
}
