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

#[test]
fn bitop_compares_the_first_string_with_the_others_on_every_page() {
    let node = InProcessNode::solo();
    let mut client = node.client();
    client.call(&[&b"SET"[..], b"{k}x", &[0b1111_0000; 70_000]]);
    client.call(&[&b"SET"[..], b"{k}y", &[0b1100_1100; 40_000]]);
    client.call(&[&b"SET"[..], b"{k}z", &[0b1010_1010; 40_000]]);
    for (operator, of_all, of_first_alone) in [
        ("DIFF", 0b0001_0000, 0b1111_0000),
        ("DIFF1", 0b0000_1110, 0),
        ("ANDOR", 0b1110_0000, 0),
        ("ONE", 0b0001_0110, 0b1111_0000),
    ] {
        client.check(&format!("BITOP {operator} {{k}}out {{k}}x {{k}}y {{k}}z"), ":70000");
        let expected = [vec![of_all; 40_000], vec![of_first_alone; 30_000]].concat();
        assert!(client.run("GET {k}out").bytes() == expected, "{operator}");
    }
}
