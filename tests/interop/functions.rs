//! Libraries cross to and from each peer, as `redis-cli --cluster add-node` makes them.

use crate::support::{Node, ServerBinary};

#[test]
#[ignore = "needs Redis and Valkey"]
fn libraries_cross_with_each_peer() {
    // The padding makes a peer compress it.
    let library = format!(
        "#!lua name=greeter\nredis.register_function('greet', function() return 'hello' end) -- {}",
        "padding ".repeat(50)
    );
    for name in ["redis7", "redis8", "valkey9"] {
        let ours = Node::solo();
        let theirs = ServerBinary::peer(name).solo(&[]);
        assert_eq!(ours.client().call(&["FUNCTION", "LOAD", &library]).text(), "greeter");
        for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
            let payload = from.run("FUNCTION DUMP");
            from.check("FUNCTION FLUSH", "+OK");
            let restored = to.client().call(&[&b"FUNCTION"[..], b"RESTORE", payload.bytes()]);
            assert_eq!(restored.to_string(), "+OK", "{name}");
            to.check("FCALL greet 0", r#""hello""#);
        }
    }
}
