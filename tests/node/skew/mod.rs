//! Finding skew, and relieving it with rebalances and copies of hot keys.

mod copies;
mod copies_history;
mod hotkeys;
mod rebalance;
mod tracking;
