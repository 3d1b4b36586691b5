//! Fuzzes the cluster bus: with any bytes, and with any order of well-formed messages, operators'
//! requests and ticks.

use bytes::BufMut;

use super::Seeds;
use super::dice::Dice;
use super::machine::{Driver, NODES, decode, id};
use crate::cluster::{
    DataState, DataStatus, FailoverMode, Frame, MoveOutcome, PublicationHead, ResetMode,
    SlotMoveId, UnfinishedMoves,
};
use crate::slot::{Slot, SlotSet};

const NAMES: [char; 7] = ['a', 'b', 'c', 'd', 'e', 'f', '0'];
const SLOTS: &str = "5-5 5-9 0-15999 16000-16000 16000-16299 16300-16383 0-16383 9-16000";
const EPOCHS: [u64; 10] = [6, 7, 8, 9, 5, 3, 2, 1, 0, u64::MAX];

/// Takes the input as one message, corrects its length field, and gives it to a primary or a
/// replica.
pub fn bytes(input: &[u8]) -> bool {
    let mut bytes = input.to_vec();
    if let Some(len) = bytes.get_mut(4..8) {
        len.copy_from_slice(&(input.len() as u32).to_be_bytes());
    }
    if let Some((frame, rest)) = bytes.split_first_chunk()
        && let (Ok(frame), Some(head)) = (Frame::parse(frame), rest.first_chunk())
    {
        _ = PublicationHead::parse(&frame, head);
    }
    let Ok(message) = decode(&bytes) else { return false };
    let mut driver = Driver::start(['a', 'd'][input.len() / 8 % 2]);
    driver.accept(0);
    for (link, _) in driver.links.clone().into_iter().rev() {
        driver.machine.receive(driver.now, link, &message, &|_| true);
    }
    driver.wait(1);
    driver.describe();
    true
}

pub fn seeds() -> Seeds {
    let mut sent: Seeds = Vec::new();
    for name in ['b', 'e'] {
        let mut driver = Driver::start(name);
        for mut dice in Dice::for_each_step(&super::dice::random_steps(name.into(), 32)) {
            step(&mut driver, &mut dice);
            sent.push(message(&mut dice, 2));
        }
        sent.append(&mut driver.sent);
    }
    sent.sort_by_key(|bytes| (bytes[13], bytes.len()));
    sent.dedup_by_key(|bytes| (bytes[13], bytes.len()));
    sent
}

pub fn events(input: &[u8]) -> bool {
    let mut steps = Dice::for_each_step(input);
    let me = steps.next().map_or('a', |mut dice| dice.pick(&['a', 'b', 'd', 'e']));
    let mut driver = Driver::start(me);
    steps.for_each(|mut dice| step(&mut driver, &mut dice));
    driver.describe();
    !driver.sent.is_empty()
}

fn step(driver: &mut Driver, dice: &mut Dice) {
    match dice.below(8) {
        0..5 => {
            let (link, port) = if driver.links.is_empty() || dice.one_in(3) {
                driver.accept(17_000 + dice.below(6) as u16)
            } else {
                dice.pick(&driver.links)
            };
            if dice.one_in(24) {
                driver.machine.forget_link(link);
            } else if let Ok(message) = decode(&message(dice, usize::from(port % 10))) {
                let has_keys = dice.one_in(2);
                driver.machine.receive(driver.now, link, &message, &|_| has_keys);
            }
        }
        5 => driver.wait(dice.pick(&[1, 2, 4, 8])),
        _ => operate(driver, dice),
    }
    driver.carry_out();
}

/// Makes one of the calls that commands, replication and slot moves make on the state machine.
fn operate(Driver { machine, now, .. }: &mut Driver, dice: &mut Dice) {
    let action = dice.below(20);
    let name = id(dice.pick(&NAMES));
    let node = name.as_bytes();
    let slots = slots(dice);
    let slot = slots.iter().next().unwrap_or(Slot::FIRST);
    let new = SlotMoveId::parse(id('1').as_bytes()).expect("an id");
    let move_id = machine.active_slot_moves().first().map_or(new, |it| it.id);
    // CLUSTER SETSLOT checks this itself.
    let may_set = !machine.me().is_replica() && machine.check_not_in_slot_move(slot).is_ok();
    match action {
        0 => machine.meet(
            std::net::IpAddr::from([127, 0, 0, 1]),
            7005,
            17_000 + dice.below(6) as u16,
        ),
        1 => _ = machine.forget(node),
        2 => machine.reset(dice.pick(&[ResetMode::Soft, ResetMode::Hard])),
        3 => _ = machine.replicate(node, false),
        4 => {
            let ways = [FailoverMode::Coordinated, FailoverMode::Force, FailoverMode::Takeover];
            _ = machine.fail_over(dice.pick(&ways));
        }
        5 => _ = machine.add_slots(slots.iter()),
        6 => _ = machine.delete_slots(slots.iter()),
        7 if may_set => _ = machine.set_migrating(slot, node),
        8 if may_set => _ = machine.set_importing(slot, node),
        9 if may_set => _ = machine.set_owner(slot, node, false),
        10 => _ = machine.begin_exports(vec![(slots, node)]),
        11 => _ = machine.begin_import(new, node, slots),
        12 => {
            machine.start_sending(move_id);
            machine.announce_offer(move_id);
            machine.make_offer(move_id);
            machine.complete_import(move_id);
        }
        13 => machine
            .handle_move_outcome(move_id, dice.pick(&[MoveOutcome::Taken, MoveOutcome::Dropped])),
        14 => machine.mark_durable(machine.checkpoint()),
        15 => _ = machine.remaining_leader_lease(*now),
        16 | 17 => {
            let mark = dice.word("offered given partial taking taken");
            let arrow = dice.word("> <");
            let slots = slots.format_ranges('+');
            let parts =
                [format!("[{slot}-{arrow}-{name}]"), format!("{mark}:{new}:{name}:{slots}")];
            let note = UnfinishedMoves::parse(parts[dice.below(2)].as_bytes());
            machine.set_primary_open_slots(note.expect("the note is sound"));
        }
        _ => machine.report_data_status(DataStatus {
            offset: dice.pick(&EPOCHS),
            tracks_offset: true,
            data: dice.pick(&[DataState::LinkUp, DataState::Empty, DataState::LinkDown(*now)]),
            data_generation: machine.desired_role().data_generation,
            writes_stopped: machine.desired_role().stop_writes,
        }),
    }
}

fn slots(dice: &mut Dice) -> SlotSet {
    SlotSet::parse(dice.word(SLOTS), '+').expect("a range")
}

/// Builds a message that is mostly what the node of that number would send. `cluster/codec.rs`
/// draws the layout.
fn message(dice: &mut Dice, number: usize) -> Vec<u8> {
    let kind = dice.pick(&[1, 0, 1, 0, 1, 2, 3, 5, 6, 7, 8]);
    let (mut sender, mut primary, _) = NODES.get(number).copied().unwrap_or(('f', None, ""));
    match dice.below(12) {
        8 => sender = dice.pick(&NAMES),
        9 | 10 => primary = None,
        11 => primary = Some(dice.pick(&NAMES)),
        _ => {}
    }
    let own = NODES.iter().find(|it| it.0 == primary.unwrap_or(sender));
    let own = own.and_then(|it| SlotSet::parse(it.2, '+')).unwrap_or_default();
    let claim = if dice.one_in(3) { slots(dice) } else { own };
    let [gossip, extensions] = [(); 2].map(|()| if kind <= 2 { dice.below(3) as u16 } else { 0 });
    let port = 7000 + number as u16;

    let mut out = b"RCmb\0\0\0\0\0\x01".to_vec();
    [port, kind, gossip].into_iter().for_each(|field| out.put_u16(field));
    (0..3).for_each(|_| out.put_u64(dice.pick(&EPOCHS)));
    out.extend(id(sender).bytes().chain(claim.to_bytes()));
    out.extend(primary.map_or(vec![0; 40], |it| id(it).into()));
    out.put_bytes(0, 46);
    out.put_u16(extensions);
    out.put_bytes(0, 32);
    out.put_u16(port + 10_000);
    out.put_u16(dice.pick(&[1, 2, 0x401, 0x602]));
    out.extend([0, dice.pick(&[4, 4, 5, 6]), 0, dice.pick(&[0, 0x40, 0x60, 0x80])]);
    for _ in 0..gossip {
        let number = dice.below(NAMES.len());
        out.extend(id(NAMES[number]).bytes());
        (0..2).for_each(|_| out.put_u32(dice.pick(&[0, 1, u32::MAX])));
        out.extend(b"127.0.0.1".iter().chain(&[0; 37]));
        let port = 7000 + number as u16;
        let flags = dice.pick(&[1, 2, 5, 9, 0x40]);
        [port, port + 10_000, flags, 0, 0].into_iter().for_each(|field| out.put_u16(field));
    }
    for _ in 0..extensions {
        out.extend([0, 0, 0, 56, 0, dice.pick(&[3, 2, 0, 1, 4, 6]), 0, 0]);
        out.extend(id(dice.pick(&NAMES)).bytes());
        out.put_u64(dice.pick(&EPOCHS));
    }
    if kind == 7 {
        out.put_u64(dice.pick(&EPOCHS));
    }
    if kind == 3 || kind == 7 {
        out.extend(id(dice.pick(&NAMES)).bytes());
    }
    if kind == 7 {
        out.extend(slots(dice).to_bytes());
    }
    let len = out.len() as u32;
    out[4..8].copy_from_slice(&len.to_be_bytes());
    out
}
