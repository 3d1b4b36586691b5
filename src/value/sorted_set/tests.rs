use super::*;
use crate::config::Settings;

/// Scores and names, in order.
type Model = Vec<(f64, Vec<u8>)>;

fn listed<'a>(members: impl Iterator<Item = Scored<'a>>) -> Model {
    members.map(|(name, score)| (score, name.bytes().to_vec())).collect()
}

fn check_reads(set: &SortedSet, model: &Model, random: &mut fastrand::Rng) {
    assert_eq!(set.len(), model.len());
    let start = random.usize(..=model.len());
    let ranks = start..random.usize(start..=model.len().min(start + 100));
    assert_eq!(listed(set.range(ranks.clone(), false)), model[ranks.clone()]);
    assert!(listed(set.range(ranks.clone(), true)).iter().eq(model[ranks].iter().rev()));
    if let Some((score, name)) = model.get(start) {
        assert_eq!(set.rank_and_score(name), Some((start, *score)));
        let around = [false, true].map(|after_equals| Boundary {
            score: Some(*score),
            name: None,
            after_equals,
        });
        let equals = model.partition_point(|other| other.0 < *score)
            ..model.partition_point(|other| other.0 <= *score);
        assert_eq!(set.between(around), equals);
    }
}

#[test]
fn a_sorted_set_acts_as_a_sorted_vector_and_its_clones_stay_frozen() {
    let settings = Settings::default();
    for seed in 0..9 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let mut set = SortedSet::default();
        let mut model = Model::new();
        let mut views = Vec::new();
        let names = [20, 400, 5000][seed as usize % 3];
        for step in 0..2 * names {
            let name = format!("{}{}", ["", "m"][random.usize(..2)], random.i32(-9..names));
            let name = name.into_bytes();
            let old = model.iter().position(|member| member.1 == name);
            let old = old.map(|rank| model.remove(rank).0);
            if random.u8(..8) == 0 {
                assert_eq!(set.remove(&name), old.is_some());
            } else {
                let score = f64::from([random.i32(-50..50), step, -step][seed as usize / 3]) / 4.0;
                assert_eq!(set.update(&name, settings.sorted_set_limits(), |_| Some(score)), old);
                let member = (score, name);
                model.insert(model.partition_point(|other| *other < member), member);
            }
            if step % 16 == 0 {
                check_reads(&set, &model, &mut random);
            }
            if step % (names / 3) == 0 {
                views.push((set.clone(), model.clone()));
            }
        }
        while !model.is_empty() {
            let start = random.usize(..model.len()) * random.usize(..2);
            let ranks = start..random.usize(start..=model.len().min(start + 90));
            set.remove_range(ranks.clone());
            model.drain(ranks);
            check_reads(&set, &model, &mut random);
        }
        for (view, model) in views {
            assert!(listed(view.iter()) == model);
            assert!(listed(view.packed_if_small(settings.sorted_set_limits()).iter()) == model);
        }
    }
}

#[test]
fn memory_follows_the_members_whichever_way_they_come() {
    const MEMBERS: usize = 10_000;
    for score in [|n| n as f64, |n| -(n as f64), |n| (n * 7919 % MEMBERS) as f64] {
        let members = (0..MEMBERS).map(|number| (Item::Int(number as i64), score(number)));
        let mut set: SortedSet = members.collect();
        assert!(set.heap_bytes() < 62 * MEMBERS, "{} bytes", set.heap_bytes());
        for _ in 1..MEMBERS {
            set.remove_range(0..1);
        }
        assert!(set.heap_bytes() < 1024, "{} bytes", set.heap_bytes());
    }
}
