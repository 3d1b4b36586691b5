//! Makes the large values, and draws the clients' requests.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::common::{Arguments, Connection, Request, random_bytes};
use crate::support::Node;
use crate::support::template::Generator;
use crate::support::writes::templates as writes;
use crate::templates::{COLLECTIONS, LEFT_OUT, OTHERS, READS, REFILLS, WORDS};

/// How many hash tags the keys are spread over. Each has about two keys of each type.
const TAGS: u8 = 4;

/// The large arguments, which all clients share.
pub struct Mix {
    bytes: Vec<u8>,
    /// The DUMP payload of a large value of each type.
    payloads: BTreeMap<&'static str, Vec<u8>>,
    /// A tenth of the elements of each such value.
    elements: BTreeMap<&'static str, Arguments>,
    functions: Vec<u8>,
    /// The port of the node that takes what MIGRATE sends.
    neighbour_port: u16,
}

impl Mix {
    /// Builds the values on `neighbour`.
    pub fn new(neighbour: &Node, element_count: u64, string_bytes: usize) -> Mix {
        let builder = &mut Connection::new(&neighbour.client()).unwrap();
        let bytes = random_bytes(string_bytes);
        let mut elements = BTreeMap::new();
        for &(kind, command, element) in COLLECTIONS {
            let all = Arguments::repeat(element, 0..element_count);
            let mut request = Request::of(&format!("{command} {kind}"));
            request.extend(&all);
            builder.run(&[request]);
            elements.insert(kind, Arguments::repeat(element, 0..element_count / 10));
        }
        for kind in ["string", "bits"] {
            let mut request = Request::of(&format!("SET {kind}"));
            request.push(&bytes);
            builder.run(&[request]);
        }
        builder.run(&[Request::of("XGROUP CREATE stream g 0 MKSTREAM")]);
        let entries = (0..element_count).map(|_| Request::of("XADD stream 1-* field value"));
        builder.run(&entries.collect::<Vec<_>>());

        let kinds = elements.keys().copied().chain(["string", "bits", "stream"]);
        let dump = |kind| (kind, neighbour.run(&format!("DUMP {kind}")).bytes().to_vec());
        let payloads = kinds.map(dump).collect();
        neighbour.client().call(&generator(0).request("!FUNCTION LOAD $code"));
        let functions = neighbour.run("FUNCTION DUMP").bytes().to_vec();
        Mix { bytes, payloads, elements, functions, neighbour_port: neighbour.port() }
    }

    /// Draws what a client sends at once: mostly one request, or else a pipeline or a transaction.
    pub fn draw(&self, generator: &mut Generator) -> Vec<Request<'_>> {
        let tag = format!("{{{}}}", generator.random.u8(..TAGS));
        let shape = generator.random.u8(..20);
        let count = if shape < 2 { generator.random.usize(2..=16) } else { 1 };
        let mut requests: Vec<_> = (0..count).map(|_| self.request(generator, &tag)).collect();
        if shape == 0 {
            requests.insert(0, Request::of("MULTI"));
            requests.push(Request::of("EXEC"));
        }
        requests
    }

    fn request(&self, generator: &mut Generator, tag: &str) -> Request<'_> {
        let random = &mut generator.random;
        let templates = match random.u8(..100) {
            0..15 => REFILLS,
            15..46 => writes::PLAIN,
            46..50 => writes::FIELD_DEADLINES,
            50..90 => READS,
            _ => OTHERS,
        };
        let any_key = random.choice(writes::TYPES).unwrap();
        let template = random.choice(templates).unwrap().replace("$key", any_key);
        let words = generator.request(&template);
        let key = words.iter().find_map(|word| word.strip_prefix("{t}")).unwrap_or("string");
        let kind = key.trim_end_matches(|it: char| it.is_ascii_digit());

        let mut request = Request::default();
        for word in &words {
            let text = match word.as_str() {
                "@bytes" => {
                    let len = self.bytes.len() >> generator.random.u8(..6);
                    request.push(&self.bytes[..len]);
                    continue;
                }
                "@dump" => {
                    request.push(&self.payloads[kind]);
                    continue;
                }
                "@elements" => {
                    request.extend(&self.elements[kind]);
                    continue;
                }
                "@functions" => {
                    request.push(&self.functions);
                    continue;
                }
                "@port" => self.neighbour_port.to_string(),
                "@script" => "return 1".into(),
                "@entry" => format!("1-{}", generator.random.u16(..)),
                "@more" => u32::MAX.to_string(),
                "@soon" => (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() + 10).to_string(),
                _ => word.replace("{t}", tag),
            };
            request.push(text.into_bytes());
        }
        request
    }
}

pub fn generator(seed: u64) -> Generator {
    Generator::new(seed, [WORDS, writes::WORDS].concat(), true)
}

/// Returns the requests that subscribe to all that the mix publishes.
pub fn subscriptions() -> Vec<Request<'static>> {
    let shard_channels = (0..TAGS).map(|tag| Request::of(&format!("SSUBSCRIBE {{{tag}}}news")));
    shard_channels.chain([Request::of("PSUBSCRIBE *")]).collect()
}

/// Returns the node's commands that read or write data, and that no template has.
pub fn missing_commands(node: &Node) -> Vec<String> {
    let templates = [REFILLS, writes::PLAIN, writes::FIELD_DEADLINES, READS, OTHERS]
        .concat()
        .join(" ")
        .to_lowercase();
    let known: Vec<_> = templates.split([' ', '!']).chain(LEFT_OUT.iter().copied()).collect();
    let mut missing = Vec::new();
    for category in ["read", "write"] {
        for name in node.run(&format!("COMMAND LIST FILTERBY ACLCAT {category}")).items() {
            let name = name.text();
            if !known.contains(&name.split('|').next().unwrap()) {
                missing.push(name);
            }
        }
    }
    missing
}
