//! TLS beside a plain port, through which the tests watch.

use std::fs;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};

use openssl::bn::BigNum;
use openssl::dh::Dh;
use openssl::nid::Nid;
use openssl::ssl::{
    Ssl, SslContext, SslContextBuilder, SslMethod, SslStream, SslVerifyMode, SslVersion,
};
use openssl::symm::Cipher;
use tempfile::TempDir;

use super::certificates::{Identity, Kind, curve_key, rsa_key};
use crate::support::{Client, Node, Ports, Reply, TIMEOUT, admin, assert_contains, wait_until};

/// A folder with `ca.crt`, and `node.crt` and `node.key` that it vouches for.
struct Authority {
    dir: TempDir,
    root: Identity,
    node: Identity,
}

struct TlsClient(BufReader<SslStream<TcpStream>>);

impl Authority {
    /// Makes an authority whose node has a certificate of version 1, as the manual's recipe does.
    fn new() -> Authority {
        let root = Identity::self_signed(Kind::Authority);
        let node = root.issue(Kind::Version1);
        Authority::with(root, node)
    }

    fn with(root: Identity, node: Identity) -> Authority {
        let dir = TempDir::new().unwrap();
        let key = node.key.private_key_to_pem_pkcs8().unwrap();
        for (name, text) in [("ca.crt", root.pem()), ("node.crt", node.pem()), ("node.key", key)] {
            fs::write(dir.path().join(name), text).unwrap();
        }
        Authority { dir, root, node }
    }

    fn file(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }

    /// Starts a node with TLS on all its links, and returns it with its TLS port.
    fn start(&self) -> (Node, Ports) {
        let ports = Ports::reserve(1);
        let dir = self.file("");
        let args = format!(
            "--tls-port {} --tls-cluster yes --tls-replication yes --tls-cert-file {dir}node.crt \
             --tls-key-file {dir}node.key --tls-ca-cert-file {dir}ca.crt",
            ports.first
        );
        (Node::start_with(&args.split(' ').collect::<Vec<_>>()), ports)
    }

    /// Trusts this authority, and shows a certificate from `identity`.
    fn connect(&self, port: &Ports, identity: Option<&Authority>) -> TlsClient {
        TlsClient::open(port, &self.client(identity.map(|it| &it.node)).build())
    }

    fn client(&self, identity: Option<&Identity>) -> SslContextBuilder {
        let mut builder = SslContext::builder(SslMethod::tls()).unwrap();
        builder.cert_store_mut().add_cert(self.root.certificate.clone()).unwrap();
        builder.set_verify(SslVerifyMode::PEER);
        builder.set_cipher_list("ALL").unwrap();
        if let Some(Identity { certificate, key }) = identity {
            builder.set_certificate(certificate).unwrap();
            builder.set_private_key(key).unwrap();
        }
        builder
    }

    /// Returns the suite that a client gets which speaks nothing newer than `version`.
    fn suite(&self, port: &Ports, version: SslVersion) -> Option<&'static str> {
        let mut builder = self.client(Some(&self.node));
        builder.set_max_proto_version(Some(version)).unwrap();
        let mut client = TlsClient::open(port, &builder.build());
        client.is_served().then(|| client.0.get_ref().ssl().current_cipher().unwrap().name())
    }
}

impl TlsClient {
    fn open(port: &Ports, context: &SslContext) -> TlsClient {
        TlsClient::over(port, Ssl::new(context).unwrap())
    }

    /// Connects with these settings. The handshake comes with the first request.
    fn over(port: &Ports, mut ssl: Ssl) -> TlsClient {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port.first)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        ssl.set_connect_state();
        TlsClient(BufReader::new(SslStream::new(ssl, socket).unwrap()))
    }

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
    let ours = Authority::new();
    let theirs = Authority::new();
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
    let end = client.0.get_mut().ssl_read(&mut [0]).unwrap_err();
    assert_eq!(end.code(), openssl::ssl::ErrorCode::ZERO_RETURN);
}

#[test]
fn certificates_are_judged_as_redis_judges_them() {
    let root = Identity::self_signed(Kind::Authority);
    let middle = root.issue(Kind::Authority);
    let on_curve = |curve| Identity::new(Kind::Authority, curve_key(curve), None);
    let unknown_root = Identity::self_signed(Kind::Authority);
    let issuers = [
        ("the root", root.clone(), true),
        ("an intermediate", middle.clone(), true),
        ("P-384", on_curve(Nid::SECP384R1), true),
        ("P-521", on_curve(Nid::SECP521R1), true),
        ("a version 1 leaf", root.issue(Kind::Version1), false),
        ("a leaf", Identity::self_signed(Kind::Leaf), false),
        ("an expired authority", Identity::self_signed(Kind::ExpiredAuthority), false),
        ("an authority for servers", root.issue(Kind::AuthorityForServers), false),
        ("an intermediate without its root", unknown_root.issue(Kind::Authority), false),
    ];
    // Clients know only the root, so the node must complete its chain from the authorities' file.
    let ours = Authority::with(root.clone(), middle.issue(Kind::Leaf));
    let bundle: Vec<_> = issuers.iter().flat_map(|(_, issuer, _)| issuer.pem()).collect();
    fs::write(ours.file("ca.crt"), bundle).unwrap();
    let (_node, port) = ours.start();

    let is_served =
        |it: Identity| TlsClient::open(&port, &ours.client(Some(&it)).build()).is_served();
    for (name, issuer, expected) in &issuers {
        assert_eq!(is_served(issuer.issue(Kind::Leaf)), *expected, "signed by {name}");
    }
    // `openssl req -x509 -CA` marks even a client's certificate as an authority's.
    assert!(is_served(root.issue(Kind::Authority)));
}

#[test]
fn an_encrypted_key_needs_its_passphrase() {
    let ca = Authority::new();
    let (node, port) = ca.start();
    let key = ca.node.key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_128_cbc(), b"secret");
    fs::write(ca.file("node.key"), key.unwrap()).unwrap();
    let set = |pairs: &str| node.run(&format!("CONFIG SET {pairs}")).to_string();
    assert_contains(&set("tls-key-file-pass \"\""), "the key is encrypted");
    assert_contains(&set("tls-key-file-pass wrong"), "the passphrase is wrong");
    assert_contains(&set(&format!("tls-key-file-pass {}", "x".repeat(5000))), "is wrong");
    assert_eq!(set("tls-key-file-pass secret"), "+OK");
    assert!(ca.connect(&port, Some(&ca)).is_served());

    let chain = ca.file("node.crt");
    let key = ca.file("node.key");
    let as_client = format!("tls-client-cert-file {chain} tls-client-key-file {key}");
    assert_contains(&set(&as_client), "cannot use tls-client-key-file");
    assert_eq!(set(&format!("{as_client} tls-client-key-file-pass secret")), "+OK");
}

/// Returns an authority whose node has an RSA key, as the suites with RSA in their names need.
fn rsa_authority() -> Authority {
    let root = Identity::self_signed(Kind::Authority);
    Authority::with(root.clone(), Identity::new(Kind::Leaf, rsa_key(), Some(&root)))
}

#[test]
fn versions_and_ciphers_are_those_that_are_set() {
    let ca = rsa_authority();
    let (node, port) = ca.start();
    let set = |pairs: &str| node.check(&format!("CONFIG SET {pairs}"), "+OK");
    for (list, suite) in [
        ("AES128-GCM-SHA256", "AES128-GCM-SHA256"),
        ("!AES:DEFAULT:!DH:!ARIA:!CAMELLIA", "ECDHE-RSA-CHACHA20-POLY1305"),
        ("ECDHE-RSA-AES128-GCM-SHA256:HIGH", "ECDHE-RSA-AES256-GCM-SHA384"),
        (
            "ECDHE-RSA-AES128-GCM-SHA256:HIGH tls-prefer-server-ciphers yes",
            "ECDHE-RSA-AES128-GCM-SHA256",
        ),
    ] {
        set(&format!("tls-ciphers {list}"));
        assert_eq!(ca.suite(&port, SslVersion::TLS1_2), Some(suite), "{list}");
    }

    set("tls-protocols TLSv1.3 tls-ciphersuites NO_SUCH_SUITE:TLS_AES_128_GCM_SHA256");
    assert_eq!(ca.suite(&port, SslVersion::TLS1_2), None);
    assert_eq!(ca.suite(&port, SslVersion::TLS1_3), Some("TLS_AES_128_GCM_SHA256"));
}

#[test]
#[ignore = "needs an OpenSSL that has the DHE suites"]
fn dh_parameters_are_those_that_are_set() {
    let ca = rsa_authority();
    let (node, port) = ca.start();
    let set = |pairs: &str| node.check(&format!("CONFIG SET {pairs}"), "+OK");
    set("tls-ciphers DHE-RSA-AES128-GCM-SHA256 tls-prefer-server-ciphers yes");
    assert_eq!(ca.suite(&port, SslVersion::TLS1_2), Some("DHE-RSA-AES128-GCM-SHA256"));

    let prime = BigNum::get_rfc3526_prime_3072().unwrap();
    let parameters = Dh::from_pqg(prime, None, BigNum::from_u32(2).unwrap()).unwrap();
    fs::write(ca.file("dh.pem"), parameters.params_to_pem().unwrap()).unwrap();
    set(&format!("tls-dh-params-file {} tls-protocols TLSv1.2", ca.file("dh.pem")));
    let mut client = ca.connect(&port, Some(&ca));
    assert!(client.is_served());
    assert_eq!(client.0.get_ref().ssl().peer_tmp_key().unwrap().bits(), 3072);
}

#[test]
fn no_cipher_list_admits_a_client_without_certificates() {
    let ca = Authority::new();
    let (node, port) = ca.start();
    node.check("CONFIG SET tls-protocols TLSv1.2 tls-ciphers ALL:@SECLEVEL=0", "+OK");
    let mut anonymous = ca.client(None);
    anonymous.set_cipher_list("aNULL:@SECLEVEL=0").unwrap();
    assert!(!TlsClient::open(&port, &anonymous.build()).is_served());
    assert!(ca.connect(&port, Some(&ca)).is_served());
}

#[test]
fn sessions_last_as_long_as_the_settings_say() {
    let ca = Authority::new();
    let (node, port) = ca.start();
    let mut builder = ca.client(Some(&ca.node));
    builder.set_max_proto_version(Some(SslVersion::TLS1_2)).unwrap();
    let context = builder.build();
    let check_resumption = |is_resumed: bool| {
        let mut first = TlsClient::open(&port, &context);
        assert!(first.is_served());
        let session = first.0.get_ref().ssl().session().unwrap().to_owned();
        let resumes = || {
            let mut ssl = Ssl::new(&context).unwrap();
            #[expect(unsafe_code)]
            // SAFETY: the session comes from a connection of the same context.
            unsafe { ssl.set_session(&session) }.unwrap();
            let mut second = TlsClient::over(&port, ssl);
            assert!(second.is_served());
            second.0.get_mut().shutdown().unwrap();
            second.0.get_ref().ssl().session_reused()
        };
        wait_until("the setting shows", || resumes() == is_resumed);
    };
    check_resumption(true);
    node.check("CONFIG SET tls-session-caching no", "+OK");
    check_resumption(false);
    node.check("CONFIG SET tls-session-caching yes tls-session-cache-timeout 1", "+OK");
    check_resumption(false);
}

#[test]
fn a_client_that_closes_its_side_and_reads_late_gets_every_reply() {
    let ca = Authority::new();
    let (node, port) = ca.start();
    node.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
    node.wait_until_ok();
    let value: String = (0..50_000).map(|number| format!("{number},")).collect();
    let mut client = ca.connect(&port, Some(&ca));
    client.run(&format!("SET k {value}")).unwrap();
    client.0.get_mut().write_all("GET k\r\nINCR n\r\n".repeat(100).as_bytes()).unwrap();
    client.0.get_ref().get_ref().shutdown(Shutdown::Write).unwrap();
    wait_until("replies pile up", || node.run("EXISTS n").integer() == 1);
    for count in 1..=100 {
        assert!(Reply::read(&mut client.0, &mut Vec::new()).unwrap().text() == value);
        assert_eq!(Reply::read(&mut client.0, &mut Vec::new()).unwrap().integer(), count);
    }
}

#[test]
fn a_tool_without_tls_is_told_what_the_port_speaks() {
    let ca = Authority::new();
    let (_node, port) = ca.start();
    assert_contains(&admin::run(&format!("status 127.0.0.1:{}", port.first), 3), "give --tls");
}

#[test]
fn migrate_connects_again_to_a_target_that_was_killed() {
    let ca = Authority::new();
    let [(source, _port), (mut target, port)] = [(); 2].map(|()| ca.start());
    for node in [&source, &target] {
        node.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
        node.wait_until_ok();
    }
    for _ in 0..2 {
        source.check("SET k v", "+OK");
        source.check(&format!("MIGRATE 127.0.0.1 {} k 0 60000", port.first), "+OK");
        target.restart_until_ok(&[]);
    }
}

#[test]
fn the_bus_refuses_a_stranger_whatever_clients_may_do() {
    let ours = Authority::new();
    let theirs = Authority::new();
    let (node, port) = ours.start();
    let (stranger, _port) = theirs.start();
    node.check("CONFIG SET tls-auth-clients no", "+OK");
    let trust = format!("tls-ca-cert-file {} cluster-node-timeout 500", ours.file("ca.crt"));
    stranger.check(&format!("CONFIG SET {trust}"), "+OK");
    stranger.check(&format!("CLUSTER MEET 127.0.0.1 {}", port.first), "+OK");
    wait_until("it gives up", || stranger.log().contains("No node answered CLUSTER MEET"));
    assert_eq!(node.run("CLUSTER INFO").field("cluster_known_nodes"), "1");
}

#[test]
fn a_reload_takes_new_certificates_and_keeps_the_old_after_a_mistake() {
    let old = Authority::new();
    let new = Authority::new();
    let (mut node, port) = old.start();
    let mut early = old.connect(&port, Some(&old));
    assert!(early.is_served());
    for (change, cause) in [
        (format!("tls-cert-file {}", new.file("node.crt")), "is not the key of tls-cert-file"),
        (format!("tls-cert-file {}", new.file("node.key")), "holds no certificate"),
        (format!("tls-key-file {}", new.file("")), "not a regular file"),
        ("tls-ca-cert-file \"\"".into(), "TLS needs tls-ca-cert-file"),
        ("tls-protocols TLSv1.1".into(), "must have TLSv1.2 or TLSv1.3"),
        ("tls-ciphers RC4".into(), "cannot use tls-ciphers: no cipher match"),
        ("tls-ciphersuites RC4".into(), "cannot use tls-ciphersuites"),
        ("tls-ciphers \"a\\x00\"".into(), "cannot have a NUL"),
        (format!("tls-ca-cert-file {}", new.file("node.key")), "holds no certificate"),
        (format!("tls-dh-params-file {}", new.file("ca.crt")), "holds no DH parameters"),
    ] {
        assert_contains(&node.run(&format!("CONFIG SET {change}")).to_string(), cause);
        assert!(old.connect(&port, Some(&old)).is_served());
    }
    for name in ["ca.crt", "node.crt", "node.key"] {
        fs::copy(new.file(name), old.file(name)).unwrap();
    }
    assert!(!new.connect(&port, Some(&new)).is_served());
    node.check(&format!("CONFIG SET tls-cert-file {}", old.file("node.crt")), "+OK");
    assert!(new.connect(&port, Some(&new)).is_served() && early.is_served());

    fs::write(old.file("node.key"), "").unwrap();
    assert_contains(&node.fail_to_restart(), "cannot use tls-key-file");
}

#[test]
fn a_stalled_handshake_holds_up_nobody_and_is_ended() {
    let ca = Authority::new();
    let (_node, port) = ca.start();
    let mut silent = TcpStream::connect((Ipv4Addr::LOCALHOST, port.first)).unwrap();
    silent.set_read_timeout(Some(TIMEOUT)).unwrap();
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

    a.restart_until_ok(&[]);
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
    assert!(replica.readonly_client().run("GET a").text() == value);
    admin::run(&format!("move {a} --slots 15495 --to {a} --yes"), 0);
    b.check(&format!("CLUSTER SETSLOT 15495 IMPORTING {}", a.id()), "+OK");
    a.check(&format!("CLUSTER SETSLOT 15495 MIGRATING {}", b.id()), "+OK");
    admin::run_remedy(&a, "open_slots");
    assert!(b.run("GET a").text() == value);
}

#[test]
fn an_import_has_its_own_tls_options_for_the_source() {
    let authority = Authority::new();
    let (source, port) = authority.start();
    source.check("CLUSTER ADDSLOTSRANGE 0 16383", "+OK");
    source.check("CONFIG SET repl-diskless-sync-delay 0", "+OK");
    source.wait_until_ok();
    source.check("SET a 1", "+OK");
    let target = Node::solo();
    let import = format!("import 127.0.0.1:{} {target} --yes", port.first);
    admin::run(&import, 3);
    let dir = authority.file("");
    let files = format!(
        "--source-cacert {dir}ca.crt --source-cert {dir}node.crt --source-key {dir}node.key"
    );
    admin::run(&format!("{import} --source-tls {files}"), 0);
    target.check("GET a", r#""1""#);
}
