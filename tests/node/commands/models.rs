//! Seeded random commands on each kind of collection, compared with a plain model.
//!
//! Each runs with the default limits, and with small ones under which the value changes its encoding.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use crate::support::{Client, InProcessNode, Reply};

const SEEDS: u64 = 4;
const STEPS: usize = 1500;
const SMALL_LIMITS: &str = "CONFIG SET hash-max-listpack-entries 8 set-max-intset-entries 4 \
    set-max-listpack-entries 8 zset-max-listpack-entries 8 list-max-listpack-size 4";

/// Calls `step` many times on a fresh model. It runs one command on the key `k`, and checks the reply.
fn compare<Model: Default>(step: impl Fn(&mut Client, &mut Model, &mut Rng)) {
    let node = InProcessNode::solo();
    let mut client = node.client();
    for seed in 0..SEEDS {
        println!("seed {seed}");
        if seed == SEEDS / 2 {
            client.check(SMALL_LIMITS, "+OK");
        }
        client.run("DEL k");
        let mut model = Model::default();
        let mut rng = Rng::with_seed(seed);
        for _ in 0..STEPS {
            step(&mut client, &mut model, &mut rng);
        }
    }
}

/// Returns one of a few elements, of which half are integers.
fn element(rng: &mut Rng) -> String {
    let prefix = if rng.bool() { "" } else { "e" };
    format!("{prefix}{}", rng.u8(..20))
}

fn integer(number: impl TryInto<i64>) -> Reply {
    Reply::Integer(number.try_into().ok().unwrap())
}

fn bulk(text: Option<impl ToString>) -> Reply {
    text.map_or(Reply::Nil, |text| Reply::Bulk(text.to_string().into()))
}

fn array(texts: impl IntoIterator<Item = impl ToString>) -> Reply {
    Reply::Array(texts.into_iter().map(|text| bulk(Some(text))).collect())
}

/// Returns the items from `start` to `stop`, where a negative index counts from the end.
fn between<T>(items: &[T], start: i64, stop: i64) -> &[T] {
    let len = items.len() as i64;
    let from_start = |index: i64| if index < 0 { index + len } else { index };
    let start = from_start(start).clamp(0, len);
    let end = (from_start(stop) + 1).clamp(start, len);
    &items[start as usize..end as usize]
}

#[test]
fn a_hash_is_a_map() {
    compare(|client, hash: &mut BTreeMap<String, i64>, rng| {
        let field = element(rng);
        let value = rng.i64(-1000..1000);
        let (command, expected) = match rng.u8(..5) {
            0 => {
                let is_new = hash.insert(field.clone(), value).is_none();
                (format!("HSET k {field} {value}"), integer(is_new))
            }
            1 => {
                let sum = hash.entry(field.clone()).or_default();
                *sum += value;
                (format!("HINCRBY k {field} {value}"), integer(*sum))
            }
            2 => (format!("HDEL k {field}"), integer(hash.remove(&field).is_some())),
            3 => (format!("HGET k {field}"), bulk(hash.get(&field))),
            _ => ("HLEN k".into(), integer(hash.len())),
        };
        assert_eq!(client.run(&command), expected, "{command}");
        let all = client.run("HGETALL k");
        let pairs =
            all.items().chunks(2).map(|pair| (pair[0].text(), pair[1].text().parse().unwrap()));
        assert_eq!(&pairs.collect::<BTreeMap<_, _>>(), hash, "after {command}");
    });
}

#[test]
fn a_set_is_a_set() {
    compare(|client, set: &mut BTreeSet<String>, rng| {
        let member = element(rng);
        let (command, expected) = match rng.u8(..5) {
            0 | 1 => (format!("SADD k {member}"), integer(set.insert(member))),
            2 => (format!("SREM k {member}"), integer(set.remove(&member))),
            3 => (format!("SISMEMBER k {member}"), integer(set.contains(&member))),
            _ => ("SCARD k".into(), integer(set.len())),
        };
        assert_eq!(client.run(&command), expected, "{command}");
        let mut members: Vec<_> =
            client.run("SMEMBERS k").items().iter().map(Reply::text).collect();
        members.sort();
        assert_eq!(array(members), array(&*set), "after {command}");
    });
}

#[test]
fn a_list_is_a_vector() {
    compare(|client, list: &mut Vec<String>, rng| {
        let value = element(rng);
        let start = rng.i64(-30..30);
        let stop = rng.i64(-30..30);
        let (command, expected) = match rng.u8(..40) {
            0..10 => {
                list.insert(0, value.clone());
                (format!("LPUSH k {value}"), integer(list.len()))
            }
            10..20 => {
                list.push(value.clone());
                (format!("RPUSH k {value}"), integer(list.len()))
            }
            20..25 => ("RPOP k".into(), bulk(list.pop())),
            25..30 => {
                let len_before = list.len();
                list.retain(|element| *element != value);
                (format!("LREM k 0 {value}"), integer(len_before - list.len()))
            }
            30..35 => {
                let position = list.iter().position(|element| *element == value);
                (format!("LPOS k {value}"), position.map_or(Reply::Nil, integer))
            }
            35..39 => (format!("LRANGE k {start} {stop}"), array(between(list, start, stop))),
            _ => {
                *list = between(list, start, stop).to_vec();
                (format!("LTRIM k {start} {stop}"), Reply::Simple("OK".into()))
            }
        };
        assert_eq!(client.run(&command), expected, "{command}");
        assert_eq!(client.run("LRANGE k 0 -1"), array(&*list), "after {command}");
    });
}

/// Returns the members by score, and then by name.
fn ranked(scores: &BTreeMap<String, i64>) -> Vec<String> {
    let mut members: Vec<String> = scores.keys().cloned().collect();
    members.sort_by_key(|member| scores[member]);
    members
}

#[test]
fn a_sorted_set_is_a_map_in_the_order_of_its_scores() {
    compare(|client, scores: &mut BTreeMap<String, i64>, rng| {
        let member = element(rng);
        let low = rng.i64(-10..10);
        let high = rng.i64(-10..10);
        let members = ranked(scores);
        let (command, expected) = match rng.u8(..8) {
            0..3 => {
                let is_new = scores.insert(member.clone(), low).is_none();
                (format!("ZADD k {low} {member}"), integer(is_new))
            }
            3 => (format!("ZREM k {member}"), integer(scores.remove(&member).is_some())),
            4 => {
                let rank = members.iter().position(|other| *other == member);
                (format!("ZRANK k {member}"), rank.map_or(Reply::Nil, integer))
            }
            5 => (format!("ZRANGE k {low} {high}"), array(between(&members, low, high))),
            6 => {
                let found = members.iter().filter(|member| (low..high).contains(&scores[*member]));
                (format!("ZRANGE k {low} ({high} BYSCORE"), array(found))
            }
            _ => {
                scores.retain(|_, score| *score != low);
                (format!("ZREMRANGEBYSCORE k {low} {low}"), integer(members.len() - scores.len()))
            }
        };
        assert_eq!(client.run(&command), expected, "{command}");
        assert_eq!(client.run("ZRANGE k 0 -1"), array(ranked(scores)), "after {command}");
    });
}

#[test]
fn a_hash_with_deadlines_is_a_map_from_which_expired_fields_vanish() {
    const FAR: i64 = 4_102_444_800_000;
    // Each field has its value, and its deadline or -1.
    compare(|client, hash: &mut BTreeMap<String, (i64, i64)>, rng| {
        let field = element(rng);
        let value = rng.i64(-1000..1000);
        let at = FAR + rng.i64(0..4);
        let old = hash.get(&field).copied();
        let one = |number: i64| Reply::Array(vec![integer(number)]);
        let (command, expected) = match rng.u8(..10) {
            0 => {
                hash.insert(field.clone(), (value, -1));
                (format!("HSET k {field} {value}"), integer(old.is_none()))
            }
            1 => {
                hash.entry(field.clone()).or_insert((value, at));
                (format!("HSETEX k FNX PXAT {at} FIELDS 1 {field} {value}"), integer(old.is_none()))
            }
            2 => {
                let sum = &mut hash.entry(field.clone()).or_insert((0, -1)).0;
                *sum += value;
                (format!("HINCRBY k {field} {value}"), integer(*sum))
            }
            3 => {
                let outcome = match hash.get_mut(&field) {
                    None => -2,
                    Some((_, deadline)) if (0..=at).contains(deadline) => 0,
                    Some((_, deadline)) => {
                        *deadline = at;
                        1
                    }
                };
                (format!("HPEXPIREAT k {at} LT FIELDS 1 {field}"), one(outcome))
            }
            4 => {
                hash.entry(field.clone()).and_modify(|(_, deadline)| *deadline = -1);
                let found = bulk(old.map(|(value, _)| value));
                (format!("HGETEX k PERSIST FIELDS 1 {field}"), Reply::Array(vec![found]))
            }
            5 => {
                let found = bulk(hash.remove(&field).map(|(value, _)| value));
                (format!("HGETDEL k FIELDS 1 {field}"), Reply::Array(vec![found]))
            }
            // The field expires, and is left for the next command to come across.
            6 if rng.u8(..3) == 0 => {
                client.check(&format!("HSETEX k PX 1 FIELDS 1 {field} {value}"), ":1");
                std::thread::sleep(Duration::from_millis(2));
                hash.remove(&field);
                ("EXISTS k".into(), integer(!hash.is_empty()))
            }
            7 => ("HLEN k".into(), integer(hash.len())),
            _ => {
                let deadline = old.map_or(-2, |(_, deadline)| deadline);
                (format!("HPEXPIRETIME k FIELDS 1 {field}"), one(deadline))
            }
        };
        assert_eq!(client.run(&command), expected, "{command}");
        let listed: BTreeSet<_> = client.run("HKEYS k").items().iter().map(Reply::text).collect();
        assert!(listed.iter().eq(hash.keys()), "after {command}");
    });
}
