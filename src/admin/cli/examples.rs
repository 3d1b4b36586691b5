//! The examples in `--help`. A test in `main.rs` parses each line that starts with `$`.

pub const OVERVIEW: &str = "Examples:
  Run a cluster of three nodes on this machine, for redis-cli -c -p 7000:
  $ evenkeel up

  See what is uneven in it, and level that:
  $ evenkeel skew 127.0.0.1:7000
  $ evenkeel rebalance 127.0.0.1:7000

  Run one node, with settings from the command line or also from a file:
  $ evenkeel --port 7000 --maxmemory 4gb
  $ evenkeel redis.conf --port 7000

Each command's --help has more.";

pub const UP: &str = "Examples:
  Three primaries on ports 7000 to 7002, or the cluster of the last run:
  $ evenkeel up

  Another cluster beside it, with a replica for each primary:
  $ evenkeel up --replicas 1 --port 7100 --dir second";

pub const DEMO: &str = "Examples:
  The tour, in about a minute:
  $ evenkeel demo

  With time to look around its dashboard:
  $ evenkeel demo --pause 30 --listen 127.0.0.1:7381";

pub const CREATE: &str = "Examples:
  Three primaries:
  $ evenkeel create 127.0.0.1:7000 127.0.0.1:7001 127.0.0.1:7002

  One primary and its replica, without being asked:
  $ evenkeel create 127.0.0.1:7000 127.0.0.1:7001 --replicas 1 --yes";

pub const STATUS: &str = "Examples:
  Any node tells of them all:
  $ evenkeel status 127.0.0.1:7000

  Over TLS:
  $ evenkeel status 127.0.0.1:7000 --tls --cacert ca.crt --cert node.crt --key node.key";

pub const CHECK: &str = "Examples:
  List each problem with its remedy:
  $ evenkeel check 127.0.0.1:7000

  For a script. The exit code is 4 if there are problems:
  $ evenkeel check 127.0.0.1:7000 --json";

pub const ADD_NODE: &str = "Examples:
  Add a primary, and then give it its share of the slots:
  $ evenkeel add-node 127.0.0.1:7000 127.0.0.1:7003
  $ evenkeel rebalance 127.0.0.1:7000

  Add a replica:
  $ evenkeel add-node 127.0.0.1:7000 127.0.0.1:7004 --replica-of 127.0.0.1:7001";

pub const REMOVE_NODE: &str = "Examples:
  See where its slots would go:
  $ evenkeel remove-node 127.0.0.1:7000 127.0.0.1:7003 --dry-run

  Give them all to one primary:
  $ evenkeel remove-node 127.0.0.1:7000 127.0.0.1:7003 --to 127.0.0.1:7001";

pub const MOVE: &str = "Examples:
  Move a slot and a range, from whichever nodes own them:
  $ evenkeel move 127.0.0.1:7000 --slots 300,1000-2000 --to 127.0.0.1:7001";

pub const FAILOVER: &str = "Examples:
  Replace a primary before stopping it, and lose no write:
  $ evenkeel failover 127.0.0.1:7000 --from 127.0.0.1:7001

  Promote a replica whose primary does not answer:
  $ evenkeel failover 127.0.0.1:7000 --to 127.0.0.1:7004 --force";

pub const SKEW: &str = "Examples:
  Each node's bytes and load, and the keys and tags that make them uneven:
  $ evenkeel skew 127.0.0.1:7000

  A line of JSON every two seconds:
  $ evenkeel skew 127.0.0.1:7000 --watch --json";

pub const REBALANCE: &str = "Examples:
  See what levelling memory and load would move:
  $ evenkeel rebalance 127.0.0.1:7000 --dry-run

  Level memory, with a double share for one node:
  $ evenkeel rebalance 127.0.0.1:7000 --by memory --weight 127.0.0.1:7002=2

  Let the cluster level itself:
  $ evenkeel rebalance 127.0.0.1:7000 --auto on";

pub const SPLIT: &str = "Examples:
  Copy the key `profiles` into six parts:
  $ evenkeel split 127.0.0.1:7000 profiles --parts 6

  The same for a key that is being written:
  $ evenkeel split 127.0.0.1:7000 profiles --parts 6 --follow";

pub const IMPORT: &str = "Examples:
  List what the cluster at port 7000 could not hold of the server at port 6379:
  $ evenkeel import 127.0.0.1:6379 127.0.0.1:7000 --dry-run

  Copy that server, and keep up with its writes until Ctrl-C:
  $ evenkeel import 127.0.0.1:6379 127.0.0.1:7000 --follow

  Replace the cluster's data by a backup:
  $ evenkeel import dump.rdb 127.0.0.1:7000 --replace";

pub const DASHBOARD: &str = "Examples:
  Serve the page to this machine:
  $ evenkeel dashboard 127.0.0.1:7000

  Only for looking, and behind a password:
  $ evenkeel dashboard 127.0.0.1:7000 --read-only --password-file secret";

pub const COMPLETIONS: &str = "Examples:
  For bash, with the package bash-completion. Make the folder if it is missing:
  $ evenkeel completions bash > ~/.local/share/bash-completion/completions/evenkeel

  For zsh, into a folder that is in $fpath:
  $ evenkeel completions zsh > ~/.zfunc/_evenkeel

  For fish:
  $ evenkeel completions fish > ~/.config/fish/completions/evenkeel.fish";
