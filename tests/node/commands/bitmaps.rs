use crate::support::InProcessNode;

#[test]
fn a_long_survey_of_bits_sees_the_string_as_it_was() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("SETBIT {b}x 9000001 1", ":0");
    client.check("BITOP NOT {b}y {b}x", ":1125001");
    client.send_raw(
        "BITCOUNT {b}y 3 -2 BIT\r\nBITPOS {b}y 0\r\nSETBIT {b}y 5 0\r\nBITPOS {b}y 0\r\n",
    );
    for reply in [":9000003", ":9000001", ":1", ":5"] {
        client.expect(reply);
    }
}

#[test]
fn a_damaged_hyperloglog_is_refused_and_left_alone() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.check("PFADD {h}a x y z", ":1");
    client.check("PFCOUNT {h}a", ":3");
    client.check("PFADD {h}a w", ":1");
    client.run("APPEND {h}a more");
    for command in ["PFCOUNT {h}a", "PFMERGE {h}b {h}a", "PFDEBUG TODENSE {h}a"] {
        client.check(command, "-INVALIDOBJ Corrupted HLL object detected");
    }
    client.check("EXISTS {h}b", ":0");
    client.run(r#"SETRANGE {h}a 4 "\x00""#);
    client.check("PFADD {h}a v", "-WRONGTYPE Key is not a valid HyperLogLog string value.");
}

#[test]
fn hyperloglogs_pass_their_self_test() {
    InProcessNode::solo().check("PFSELFTEST", "+OK");
}
