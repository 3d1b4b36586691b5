use super::SavedState;
use crate::cluster::Cluster;
use crate::cluster::endpoints::ClientConnection;
use crate::cluster::simulation::config;
use crate::util::time::UnixMillis;

/// Writes out `<a>` to `<f>` as ids.
fn with_ids(text: &str) -> String {
    ('a'..='f')
        .fold(text.into(), |text, c| text.replace(&format!("<{c}>"), &c.to_string().repeat(40)))
}

fn load(text: &str) -> Cluster {
    Cluster::new(config(), SavedState::parse(&with_ids(text)).unwrap(), 0, UnixMillis(5))
}

#[test]
fn our_own_file_is_written_back_unchanged() {
    let text = "\
<a> :7000@17000,,tls-port=0,shard-id=<e> myself,master - 0 0 3 connected 0-99 300 [5->-<b>] [100-<-<b>]
<b> ::1:7001@17001,b.example,tls-port=0,nodename=beta,shard-id=<f> master,fail - 5 0 2 disconnected 100-299
<c> 10.0.0.3:7002@17002,,tls-port=0,shard-id=<f> slave,nofailover <b> 5 0 2 disconnected
<d> :0@0,,tls-port=0,shard-id=<d> master,noaddr - 5 0 0 disconnected
vars currentEpoch 7 lastVoteEpoch 6 unconfirmedSlots 101-103,200 handover <b>:7-8,300 \
busKey <c>:<e>0123456789abcdef01234567 readmitted <d> callsFrom <d>:fd00::1
";
    assert_eq!(load(text).render_file(), with_ids(text));
}

#[test]
fn the_files_of_redis_and_valkey_are_read() {
    let expected = "\
<a> 10.9.9.9:7000@17000 myself,master - 0 0 1 connected 0-16383
<b> 10.0.0.2:7001@17001,b.example slave <a> 5 0 1 disconnected
";
    for fields in [
        "",
        ",tls-port=0,nodename=beta,shard-id=<e>",
        ",availability-zone=a,tls-port=0,shard-id=<e>",
    ] {
        let cluster = load(&format!(
            "<b> 10.0.0.2:7001@17001,b.example{fields} slave <a> 0 1700000000000 1 connected\n\
             <a> 10.0.0.1:7000@17000 myself,master - 0 0 1 connected 0-16383\n\
             vars currentEpoch 1 lastVoteEpoch 0 somethingNew 1\n"
        ));
        assert_eq!(cluster.describe_nodes(&ClientConnection::at(b"10.9.9.9")), with_ids(expected));
    }
}

#[test]
fn ports_for_tls_and_addresses_for_clients_are_kept() {
    let kept = ":7001@17001,,tls-port=7101,client-ipv4=192.0.2.1,client-tls-port=443,shard-id";
    for ports in [":7001@17001,,tls-port=7101", ":7101@17001,,tcp-port=7001"] {
        let cluster = load(&format!(
            "<b> 10.0.0.2{ports},client-tls-port=443,client-ipv4=192.0.2.1 master - 0 0 2 connected\n\
             <a> 10.0.0.1:7000@17000 myself,master - 0 0 1 connected 0-16383\n\
             vars currentEpoch 2 lastVoteEpoch 0\n"
        ));
        assert!(cluster.render_file().contains(kept), "{}", cluster.render_file());
    }
}

#[test]
fn a_blank_file_is_a_new_node() {
    assert!(SavedState::parse("\n").unwrap().is_none());
}

#[test]
fn damage_is_refused_with_its_line_and_cause() {
    let good = "<a> :1@2 myself,master - 0 0 1 connected 0-9\n\
                <b> h:3@4 master - 0 0 2 connected 10\n\
                vars currentEpoch 2 lastVoteEpoch 0\n";
    for (from, to, expected) in [
        (" 2 connected 10", "", "line 2: a node needs at least 8 fields"),
        ("<b>", "B", "line 2: invalid node id \"B\""),
        ("<b>", "<a>", "line 2: node <a> is listed twice"),
        ("h:3@4", "h:70000@4", "line 2: invalid address \"h:70000@4\""),
        ("h:3@4", "h:3@4,,shard-id=1", "line 2: invalid shard id \"1\""),
        (" master", " boss", "line 2: invalid flag \"boss\""),
        (" master", " myself", "line 2: a second node is marked as myself"),
        (" 10\n", " 16384\n", "line 2: invalid slot range \"16384\""),
        (" 10\n", " 9-10\n", "line 2: slot 9 already has an owner"),
        ("0-9", "[3-", "line 1: invalid open slot \"[3-\""),
        ("0-9", "3 [3->-<c>]", "line 1: slot 3 is moving to or from a node that is not listed"),
        (",master -", ",slave <b>", "line 1: this node is a replica, yet has slots"),
        ("myself,", "", "line 3: the file ends without a node marked as myself"),
        ("Epoch 2", "Epoch -2", "line 3: invalid epoch \"-2\""),
        ("Epoch 0", "Epoch 0 busKey <b>:12", "line 3: invalid busKey"),
        ("Epoch 0", "Epoch", "line 3: the variable \"lastVoteEpoch\" has no value"),
        (
            "vars currentEpoch 2 lastVoteEpoch 0",
            "",
            "line 2: the file ends without its line of vars, so it was cut short",
        ),
    ] {
        let error = SavedState::parse(&with_ids(&good.replace(from, to))).err().expect(expected);
        assert_eq!(error.to_string(), with_ids(expected));
    }
}
