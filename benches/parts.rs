//! Microbenchmarks of the request parser, the key table and each collection:
//!
//! ```sh
//! cargo bench --features workbench --bench parts
//! ```

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use evenkeel::allocator::Allocator;
use evenkeel::config::Settings;
use evenkeel::workbench::{
    Entry, Hash, KeyTable, Limits, List, Log, QueryBuffer, Set, SortedSet, StreamId,
};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// One size for the small encoding of a collection, and one for the large.
const SIZES: [usize; 2] = [10, 1_000_000];
const VALUE: &[u8] = &[b'v'; 32];

criterion_group!(parts, parser, key_table, hash, list, set, sorted_set, stream);
criterion_main!(parts);

fn parser(criterion: &mut Criterion) {
    const PIPELINE: usize = 64;
    let limits = Limits { argument_bytes: 1 << 20, buffered_bytes: 1 << 30 };
    let set = |len| format!("*3\r\n$3\r\nSET\r\n$5\r\nkey:1\r\n${len}\r\n{}\r\n", "v".repeat(len));
    let mut group = criterion.benchmark_group("parser");
    group.throughput(Throughput::Elements(PIPELINE as u64));
    for (name, request) in
        [("32 bytes", set(32)), ("1 KB", set(1024)), ("inline", "GET k\r\n".into())]
    {
        let mut query_buffer = QueryBuffer::default();
        let requests = request.repeat(PIPELINE);
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                query_buffer.room().0.extend_from_slice(requests.as_bytes());
                query_buffer.parse(limits).unwrap();
                query_buffer.consume(PIPELINE);
            })
        });
    }
}

fn key_table(criterion: &mut Criterion) {
    let put = |table: &mut KeyTable, name: &[u8], _: usize| {
        table.put(Entry::with_bytes(name, VALUE, None));
    };
    Subject { name: "key table", add: &put }.measure(
        criterion,
        &[
            ("get", &|table, name, _| _ = black_box(table.get(name))),
            ("replace", &put),
            ("remove and add", &|table, name, number| {
                table.remove(table.find(name).ok().unwrap());
                put(table, name, number);
            }),
        ],
    );
}

fn hash(criterion: &mut Criterion) {
    let limits = Settings::default().hash_limits();
    let set = |hash: &mut Hash, name: &[u8], _: usize| _ = hash.set(name, VALUE, limits);
    Subject { name: "hash", add: &set }.measure(
        criterion,
        &[("get", &|hash, name, _| _ = black_box(hash.get(name))), ("set", &set)],
    );
}

fn list(criterion: &mut Criterion) {
    let limits = Settings::default().list_limits();
    let push = |list: &mut List, name: &[u8], _: usize| list.insert(0, name, limits);
    Subject { name: "list", add: &push }.measure(
        criterion,
        &[
            ("index", &|list, _, number| _ = black_box(list.get(number))),
            ("push and pop", &|list, name, number| {
                push(list, name, number);
                list.remove(list.len() - 1..list.len(), limits);
            }),
        ],
    );
}

fn set(criterion: &mut Criterion) {
    let limits = Settings::default().set_limits();
    let add = |set: &mut Set, name: &[u8], _: usize| _ = set.insert(name, limits);
    Subject { name: "set", add: &add }.measure(
        criterion,
        &[
            ("contains", &|set, name, _| _ = black_box(set.contains(name))),
            ("remove and add", &|set, name, number| {
                set.remove(name);
                add(set, name, number);
            }),
        ],
    );
}

fn sorted_set(criterion: &mut Criterion) {
    let limits = Settings::default().sorted_set_limits();
    let score = |set: &mut SortedSet, name: &[u8], _: usize| {
        set.update(name, limits, |_| Some(fastrand::u32(..).into()));
    };
    Subject { name: "sorted set", add: &score }.measure(
        criterion,
        &[
            ("change a score", &score),
            ("rank", &|set, name, _| _ = black_box(set.rank_and_score(name))),
            ("range of 10", &|set, _, number| {
                let first = number.min(set.len() - 10);
                for member in set.range(first..first + 10, false) {
                    black_box(member);
                }
            }),
        ],
    );
}

fn stream(criterion: &mut Criterion) {
    let limits = Settings::default().stream_limits();
    let id = |millis| StreamId { millis, sequence: 0 };
    let append = |log: &mut Log, name: &[u8], _: usize| {
        log.append(id(log.last_id.millis + 1), [&b"field"[..], name].into_iter(), limits);
    };
    Subject { name: "stream", add: &append }.measure(
        criterion,
        &[
            ("get", &|log, _, number| _ = black_box(log.get(id(number as u64 + 1)))),
            ("append and delete", &|log, name, number| {
                append(log, name, number);
                log.delete(log.first_id());
            }),
        ],
    );
}

/// An operation on one member, which is given by its name and its number.
type Operation<'a, T> = &'a dyn Fn(&mut T, &[u8], usize);

/// A data structure to measure.
struct Subject<'a, T> {
    name: &'a str,
    /// Adds one member, to fill the structure before it is measured.
    add: Operation<'a, T>,
}

impl<T: Default> Subject<'_, T> {
    /// Times each operation on members drawn at random, at each size.
    fn measure(&self, criterion: &mut Criterion, operations: &[(&str, Operation<T>)]) {
        let mut random = fastrand::Rng::with_seed(1);
        for size in SIZES {
            let mut group = criterion.benchmark_group(format!("{} of {size}", self.name));
            let mut subject = T::default();
            for number in 0..size {
                (self.add)(&mut subject, &name_of(number), number);
            }
            for (name, operation) in operations {
                group.bench_function(*name, |bencher| {
                    bencher.iter(|| {
                        let number = random.usize(..size);
                        operation(&mut subject, &name_of(number), number)
                    })
                });
            }
        }
    }
}

/// Returns a member's name, with its number in octal. That is quicker than formatting it, or than
/// fetching it from a list that outgrows the CPU cache.
fn name_of(number: usize) -> [u8; 14] {
    let mut name = *b"member:0000000";
    for (position, digit) in name[7..].iter_mut().rev().enumerate() {
        *digit += (number >> (3 * position) & 7) as u8;
    }
    name
}
