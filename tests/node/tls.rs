//! TLS beside a plain port, through which the tests watch.

use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::support::{Client, Node, PATIENCE, Ports, Reply, admin, assert_contains, wait_until};

/// A folder with `ca.crt`, and `node.crt` and `node.key` that it vouches for.
struct Authority(TempDir);

struct Secure(BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl Authority {
    fn new() -> Authority {
        Authority::altered(|_| {})
    }

    fn altered(alter: fn(&mut CertificateParams)) -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        alter(&mut params);
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (params, key) =
            (CertificateParams::new(["127.0.0.1".into()]), KeyPair::generate().unwrap());
        let node = params.unwrap().signed_by(&key, &ca).unwrap();
        let dir = TempDir::new().unwrap();
        for (name, text) in
            [("ca.crt", ca.pem()), ("node.crt", node.pem()), ("node.key", key.serialize_pem())]
        {
            std::fs::write(dir.path().join(name), text).unwrap();
        }
        Authority(dir)
    }

    fn file(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// A node with TLS on all its links, and its port for that.
    fn start(&self) -> (Node, Ports) {
        let (ports, dir) = (Ports::reserve(1), self.file(""));
        let args = format!(
            "--tls-port {} --tls-cluster yes --tls-replication yes --tls-cert-file {dir}node.crt \
             --tls-key-file {dir}node.key --tls-ca-cert-file {dir}ca.crt",
            ports.first
        );
        (Node::start_with(&args.split(' ').collect::<Vec<_>>()), ports)
    }

    /// Trusts this authority, and shows a certificate from `identity`.
    fn connect(&self, port: &Ports, identity: Option<&Authority>) -> Secure {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.file("ca.crt")).unwrap()).unwrap();
        #[expect(deprecated, reason = "ring is the only provider here")]
        let builder = ClientConfig::builder().with_root_certificates(roots);
        let config = match identity {
            None => builder.with_no_client_auth(),
            Some(it) => {
                let chain = vec![CertificateDer::from_pem_file(it.file("node.crt")).unwrap()];
                let key = PrivateKeyDer::from_pem_file(it.file("node.key")).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        };
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port.first)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let connection = ClientConnection::new(Arc::new(config), Ipv4Addr::LOCALHOST.into());
        Secure(BufReader::new(StreamOwned::new(connection.unwrap(), socket)))
    }
}

impl Secure {
    fn run(&mut self, command: &str) -> io::Result<Reply> {
        self.0.get_mut().write_all(&Client::encode(&command.split(' ').collect::<Vec<_>>()))?;
        self.0.get_mut().flush()?;
        Reply::read(&mut self.0, &mut Vec::new())
    }

    fn is_served(&mut self) -> bool {
        self.run("PING").is_ok()
    }
}

#[test]
fn a_client_needs_the_certificate_that_the_setting_asks_for() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let (node, port) = ours.start();
    for (setting, expected) in
        [("yes", [true, false, false]), ("optional", [true, false, true]), ("no", [true; 3])]
    {
        node.check(&format!("CONFIG SET tls-auth-clients {setting}"), "+OK");
        let served =
            [Some(&ours), Some(&theirs), None].map(|it| ours.connect(&port, it).is_served());
        assert_eq!(served, expected, "{setting}");
    }
}

#[test]
fn a_client_that_is_killed_sees_an_orderly_end() {
    let authority = Authority::new();
    let (node, port) = authority.start();
    let mut client = authority.connect(&port, Some(&authority));
    let id = client.run("CLIENT ID").unwrap().integer();
    node.check(&format!("CLIENT KILL ID {id}"), ":1");
    assert_eq!(io::Read::read(&mut client.0, &mut [0]).unwrap(), 0);
}

#[test]
fn an_authority_that_has_expired_or_is_none_vouches_for_nobody() {
    let all = [
        Authority::new(),
        Authority::new(),
        Authority::altered(|it| it.not_after = rcgen::date_time_ymd(2001, 1, 1)),
        Authority::altered(|it| it.is_ca = IsCa::ExplicitNoCa),
        Authority::altered(|it| it.is_ca = IsCa::NoCa),
    ];
    let bundle = all.each_ref().map(|it| std::fs::read_to_string(it.file("ca.crt")).unwrap());
    std::fs::write(all[0].file("ca.crt"), bundle.concat()).unwrap();
    let (_node, port) = all[0].start();
    let served = all.each_ref().map(|it| all[0].connect(&port, Some(it)).is_served());
    assert_eq!(served, [true, true, false, false, false]);
}

#[test]
fn the_bus_refuses_a_stranger_whatever_clients_may_do() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let ((node, port), (stranger, _port)) = (ours.start(), theirs.start());
    node.check("CONFIG SET tls-auth-clients no", "+OK");
    let trust = format!("tls-ca-cert-file {} cluster-node-timeout 500", ours.file("ca.crt"));
    stranger.check(&format!("CONFIG SET {trust}"), "+OK");
    stranger.check(&format!("CLUSTER MEET 127.0.0.1 {}", port.first), "+OK");
    wait_until("it gives up", || stranger.log().contains("No node answered CLUSTER MEET"));
    assert_eq!(node.run("CLUSTER INFO").field("cluster_known_nodes"), "1");
}

#[test]
fn a_reload_takes_new_certificates_and_keeps_the_old_after_a_mistake() {
    let (old, new) = (Authority::new(), Authority::new());
    let (mut node, port) = old.start();
    let mut early = old.connect(&port, Some(&old));
    assert!(early.is_served());
    for (change, cause) in [
        (format!("tls-cert-file {}", new.file("node.crt")), "is not the key of tls-cert-file"),
        (format!("tls-cert-file {}", new.file("node.key")), "holds no certificate"),
        (format!("tls-key-file {}", new.file("")), "not a regular file"),
        ("tls-ca-cert-file \"\"".into(), "TLS needs tls-ca-cert-file"),
        ("tls-protocols TLSv1.1".into(), "must have TLSv1.2 or TLSv1.3"),
        ("tls-ciphers RC4".into(), "leaves no supported suite"),
        ("tls-key-file-pass secret".into(), "encrypted keys are not supported"),
    ] {
        assert_contains(&node.run(&format!("CONFIG SET {change}")).to_string(), cause);
        assert!(old.connect(&port, Some(&old)).is_served());
    }
    for name in ["ca.crt", "node.crt", "node.key"] {
        std::fs::copy(new.file(name), old.file(name)).unwrap();
    }
    assert!(!new.connect(&port, Some(&new)).is_served());
    node.check(&format!("CONFIG SET tls-cert-file {}", old.file("node.crt")), "+OK");
    assert!(new.connect(&port, Some(&new)).is_served() && early.is_served());

    std::fs::write(old.file("node.key"), "").unwrap();
    assert_contains(&node.fail_to_restart(), "cannot use tls-key-file");
}

#[test]
fn a_stalled_handshake_holds_up_nobody_and_is_ended() {
    let ca = Authority::new();
    let (_node, port) = ca.start();
    let mut silent = TcpStream::connect((Ipv4Addr::LOCALHOST, port.first)).unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert!(ca.connect(&port, Some(&ca)).is_served());
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn each_client_is_told_ports_of_its_own_kind_and_large_values_travel() {
    let ca = Authority::new();
    let [(mut a, a_port), (b, b_port), (replica, _port)] = [(); 3].map(|()| ca.start());
    admin::run(&format!("create {a} {b} --yes"), 0);
    let value = "x".repeat(3 << 20);
    let mut client = ca.connect(&b_port, Some(&ca));
    client.run(&format!("SET a {value}")).unwrap();
    assert!(client.run("GET a").unwrap().text() == value);

    a.revive(&[]);
    let mut client = ca.connect(&a_port, Some(&ca));
    let secure_b = format!("127.0.0.1:{}", b_port.first);
    assert_eq!(client.run("GET a").unwrap().to_string(), format!("-MOVED 15495 {secure_b}"));
    a.check("GET a", &format!("-MOVED 15495 {b}"));
    assert_contains(&client.run("CLUSTER NODES").unwrap().text(), &secure_b);
    assert_eq!(client.run("CLUSTER SLOTS").unwrap()[1][2][1].integer(), i64::from(b_port.first));
    assert_eq!(a.run("CLUSTER SLOTS")[1][2][1].integer(), i64::from(b.port()));
    let shards = a.run("CLUSTER SHARDS");
    let ports = ["port", "tls-port"].map(|it| shards[1].get("nodes")[0].get(it).integer());
    assert_eq!(ports, [b.port(), b_port.first].map(i64::from));

    admin::run(&format!("add-node {a} {replica} --replica-of {b} --yes"), 0);
    assert_eq!(replica.info("master_port"), b_port.first.to_string());
    assert!(replica.reader().run("GET a").text() == value);
    admin::run(&format!("move {a} --slots 15495 --to {a} --yes"), 0);
    b.check(&format!("CLUSTER SETSLOT 15495 IMPORTING {}", a.id()), "+OK");
    a.check(&format!("CLUSTER SETSLOT 15495 MIGRATING {}", b.id()), "+OK");
    admin::follow_advice(&a, "open_slots");
    assert!(b.run("GET a").text() == value);
}
