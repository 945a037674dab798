/* The custody of keys in wire versions 3 and 4: start, commit, renewal and recovery. Names follow docs/protocol.md.
 *
 * A batch is a number and holds one key, so a set of keys is a byte. An authentication key is the number of the batch
 * that renewed it, or FROM_PSK. Until the world turns calm, either side may crash between any two writes, frames may be
 * lost, the applications take any keys, and one of three disasters may happen:
 *
 * ONE_SNAPSHOT   One side's disk is lost, or goes back to any earlier moment, seal and all. Only the peer can notice.
 * TWO_SNAPSHOTS  Both disks do so, each to a moment of its own.
 * SECOND_HOLDER  One side's directory is copied, which breaks the copy's seal. The copy may reach the peer in place
 *                of the original, which may then return and win the role back. If it never does, this is a restore.
 *
 * Taken for granted: the HMAC, and the nonces and frame numbers by which a frame counts at most once, and only in its
 * own run. So the broker holds one frame, which arrives or does not. Left out: older peers, rotating keys, leftover
 * bits, a snapshot's application until the sides have met again, and two snapshots that agree with each other.
 *
 * checker.py builds it, and gives it its bounds and a planted fault through the environment.
 */

#define ALICE 0
#define BOB 1
#define NOBODY 2
#define FROM_PSK 0
#define IDS 6 /* batches are 1 to 5 */
#define KEY(n) (1 << (n))
#define COUNT(set) (((set) >> 1 & 1) + ((set) >> 2 & 1) + ((set) >> 3 & 1) + ((set) >> 4 & 1) + ((set) >> 5 & 1))

#define ONE_SNAPSHOT 1
#define TWO_SNAPSHOTS 2
#define SECOND_HOLDER 3

/* The faults that can be planted. */
#define NO_REKEY 1
#define NO_SETTLE 2
#define NO_PENDING_AUTH 3
#define CONFIRM_BEFORE_WRITE 4
#define PEERS_ROOM_IGNORED 5
#define TAKES_UNTOLD 6
#define HEADS_IGNORED 7
#define COUNTS_IGNORED 8
#define COPY_NOT_WITHHELD 9
#define UNMATCHED_FILL_THE_STORE 10
#define SHARED_KEYS_STAY 11
#define COPY_NOT_PARTED 12

mtype = { start, stock, census, holdings, matched, poll, taken, amplify, confirm, commit };

typedef Disk {
  byte head, auth, pending, pending_auth;
  byte held, peer_took, unmatched;
  byte takes, forgotten, heard, number[IDS]; /* number[k]: which take removed key k */
  bit telling, listed, withheld, parted
}
typedef Run { byte key, peer_head, takes, heard, peer_heard; bit on, parted, listing }
typedef Frame {
  mtype type;
  byte key, head, auth, ids, takes, forgotten, heard;
  bit to, room, has_news, listed, parted, last, refresh
}

Disk disk[2], backup[2], spare; /* under SECOND_HOLDER, `backup` is the disk of the holder that is cut off */
Run runs[2];
Frame frame;            /* at the broker */
mtype asked;            /* Alice's unanswered message */
bit bob_room, bob_news; /* as of his last `stock` */
bit shared;             /* she has shared the takes since her last block or pause */

byte most_batches, capacity, disaster, fault; /* the settings */
byte batches, changes; /* of holder */
bit backed_up[2], struck[2];
#define ANY_STRUCK (struck[ALICE] || struck[BOB])

/* What only the checks know. */
byte gone[2];           /* the keys that each side has ever given up */
byte forgiven;          /* takes that a restored disk lost before the peer heard of them: nothing can show these */
bit met[2];             /* the side has seen its peer's census since the disaster */
bit calm, flowed, broken; /* `broken` ends a history that has broken a rule, or that is left out */
byte lazy = NOBODY;     /* once calm, this side's application fetches nothing, and its keys only expire */

/* Scratch, cleared after each step. */
Frame got;
byte k, key, both, others, run_id;

/* ---- What must never happen ---- */

bit handed_out_twice, peer_lacks_the_key, fresh_key_may_expire, parted_without_cause, run_outlives_its_key,
    store_overfull, locked_out;

#define NEVER(name, condition) if :: !broken && (condition) -> name = 1; broken = 1; assert(!name) :: else fi

/* ---- What must happen: once calm, a new key reaches both stores, however full they were ---- */

ltl keys_flow { [] (calm -> <> (flowed || broken)) }

/* ---- Frames and runs ---- */

#define ARRIVES(side) (frame.type && frame.to == side && runs[side].on && frame.key == runs[side].key)
#define BOB_KNOWS(it) (it == disk[BOB].auth || (disk[BOB].pending && it == disk[BOB].pending_auth && fault != NO_PENDING_AUTH))
#define STARTS (frame.type == start && BOB_KNOWS(frame.key))
#define MAY_CRASH(side) if :: !calm -> leave(side) :: true fi

inline clear(f) {
  d_step {
    f.type = 0; f.key = 0; f.head = 0; f.auth = 0; f.ids = 0; f.takes = 0; f.forgotten = 0; f.heard = 0;
    f.to = 0; f.room = 0; f.has_news = 0; f.listed = 0; f.parted = 0; f.last = 0; f.refresh = 0
  }
}

inline receive() {
  d_step {
    got.type = frame.type; got.key = frame.key; got.head = frame.head; got.auth = frame.auth; got.ids = frame.ids;
    got.takes = frame.takes; got.forgotten = frame.forgotten; got.heard = frame.heard; got.room = frame.room;
    got.has_news = frame.has_news; got.listed = frame.listed; got.parted = frame.parted; got.last = frame.last;
    got.refresh = frame.refresh
  };
  clear(frame)
}

inline send(side, message) {
  frame.type = message; frame.to = 1 - side; frame.key = runs[side].key; asked = (side == ALICE -> message : asked)
}

inline leave(side) {
  runs[side].on = 0; runs[side].parted = 0; runs[side].listing = 0; runs[side].key = 0; runs[side].peer_head = 0;
  runs[side].takes = 0; runs[side].heard = 0; runs[side].peer_heard = 0;
  if :: side == ALICE -> asked = 0; bob_room = 0; bob_news = 0; shared = 0 :: else fi
}

inline rekey(side) { runs[side].key = (fault == NO_REKEY -> runs[side].key : disk[side].auth) }

/* ---- The store ---- */

#define ROOM(side) (COUNT(disk[side].held | disk[side].unmatched) < capacity)
#define ON_DISK(side) (disk[side].held | (disk[side].pending -> KEY(disk[side].pending) : 0))
#define HAS_NEWS(side) (disk[side].takes > disk[side].forgotten && fault != TAKES_UNTOLD)
#define CAN_TAKE(side, it) ((disk[side].held & KEY(it)) && !disk[side].withheld && (!struck[side] || met[side] || disaster == SECOND_HOLDER))

inline copy(to, from) {
  to.head = from.head; to.auth = from.auth; to.pending = from.pending; to.pending_auth = from.pending_auth;
  to.held = from.held; to.peer_took = from.peer_took; to.unmatched = from.unmatched;
  to.takes = from.takes; to.forgotten = from.forgotten; to.heard = from.heard;
  to.telling = from.telling; to.listed = from.listed; to.withheld = from.withheld; to.parted = from.parted;
  for (k : 1 .. IDS - 1) { to.number[k] = from.number[k] }
}

inline forget_pending(side) { disk[side].pending = 0; disk[side].pending_auth = 0 }

inline store(side, batch, its_auth) {
  disk[side].held = disk[side].held | KEY(batch); disk[side].head = batch; disk[side].auth = its_auth;
  forget_pending(side);
  NEVER(store_overfull, COUNT(disk[side].held) > capacity)
}

inline release(side, these) {
  disk[side].held = disk[side].held & ~(these); disk[side].peer_took = disk[side].peer_took & ~(these)
}

inline erase(side) {
  release(side, KEY(key)); gone[side] = gone[side] | KEY(key);
  disk[side].takes++; disk[side].number[key] = disk[side].takes;
  disk[side].forgotten = (disk[side].telling -> disk[side].forgotten : disk[side].takes)
}

inline take(side) {
  NEVER(handed_out_twice, gone[side] & KEY(key) & ~(struck[side] -> forgiven : 0));
  NEVER(peer_lacks_the_key, (!ANY_STRUCK || met[side]) && !((ON_DISK(1 - side) | gone[1 - side]) & KEY(key)));
  erase(side)
}

inline mark_peer_took(side, these) {
  disk[side].peer_took = disk[side].peer_took | (disk[side].held & these);
  NEVER(fresh_key_may_expire, disk[side].held & these & ~gone[1 - side])
}

/* ---- Comparing the stores, as in proto/session/comparison.py ---- */

#define PAGE(last) (last -> 255 - KEY(1) : KEY(1)) /* `holdings` comes in two: key 1, and the rest */
#define LISTS(side) (disk[side].held & ~(runs[side].parted -> disk[side].peer_took : 0)) /* none if parted, but for a fault */
#define BOTH_LISTED(side) (disk[side].listed && got.listed)
#define ROLLED_BACK(side) (got.heard > runs[side].takes || (BOTH_LISTED(side) && disk[side].heard < got.forgotten))
#define PEER_ROLLED_BACK(side) (disk[side].heard > got.takes || (BOTH_LISTED(side) && got.heard < disk[side].forgotten))
#define COUNTS_DIFFER(side) ((ROLLED_BACK(side) || PEER_ROLLED_BACK(side)) && fault != COUNTS_IGNORED)
#define HEADS_DIFFER(side) (runs[side].peer_head != disk[side].head && fault != HEADS_IGNORED)

inline send_census(side) {
  disk[side].telling = 1; runs[side].takes = disk[side].takes;
  send(side, census);
  frame.takes = disk[side].takes; frame.forgotten = disk[side].forgotten; frame.heard = disk[side].heard;
  frame.listed = disk[side].listed; frame.parted = disk[side].parted
}

inline agree(side) {
  disk[side].heard = runs[side].heard; disk[side].listed = 1; disk[side].withheld = 0; disk[side].parted = 0;
  runs[side].listing = 0
}

inline set_aside(side, these) {
  disk[side].unmatched = (fault == UNMATCHED_FILL_THE_STORE -> disk[side].unmatched | these : 0);
  release(side, these)
}

inline compare(side) {
  runs[side].parted = disk[side].parted || got.parted || HEADS_DIFFER(side) || COUNTS_DIFFER(side);
  runs[side].listing = runs[side].parted || !BOTH_LISTED(side);
  runs[side].heard = (runs[side].listing -> got.takes : disk[side].heard);
  runs[side].peer_heard = (runs[side].listing -> runs[side].takes : got.heard);
  runs[side].peer_head = 0; runs[side].takes = 0;
  broken = broken || (struck[ALICE] && struck[BOB] && !met[ALICE] && !met[BOB] && !runs[side].parted);
  met[side] = ANY_STRUCK;
  NEVER(parted_without_cause, runs[side].parted && !ANY_STRUCK);
  if
  :: runs[side].parted ->
     disk[side].parted = 1; disk[side].withheld = 1;
     others = (fault == SHARED_KEYS_STAY -> 0 : disk[side].held); set_aside(side, others);
     MAY_CRASH(side);
     if :: runs[side].on -> disk[side].head = run_id; forget_pending(side) :: else fi
  :: !runs[side].listing -> agree(side)
  :: else
  fi
}

/* One page, of which the two sides share `both`. */
inline match(side) {
  others = disk[side].held & PAGE(got.last) & ~both;
  if
  :: runs[side].parted -> set_aside(side, others)
  :: else -> mark_peer_took(side, others)
  fi;
  MAY_CRASH(side);
  if :: runs[side].on && got.last -> agree(side); runs[side].parted = 0; MAY_CRASH(side) :: else fi
}

inline send_news(side) {
  send(side, taken); frame.heard = runs[side].heard;
  d_step {
    for (k : 1 .. IDS - 1) {
      frame.ids = frame.ids | (disk[side].number[k] > runs[side].peer_heard && disk[side].number[k] > disk[side].forgotten) << k
    };
    k = 0
  }
}

inline hear(side) {
  mark_peer_took(side, got.ids);
  disk[side].heard = disk[side].heard + COUNT(got.ids); runs[side].heard = runs[side].heard + COUNT(got.ids);
  runs[side].peer_heard = got.heard;
  disk[side].forgotten = (got.heard > disk[side].forgotten -> got.heard : disk[side].forgotten)
}

/* ---- Bob, as in proto/session/bob_run.py ---- */

inline send_stock() {
  send(BOB, stock); frame.head = disk[BOB].head; frame.room = ROOM(BOB); frame.has_news = HAS_NEWS(BOB)
}

inline bob_starts() {
  leave(BOB); runs[BOB].on = 1; runs[BOB].key = got.key; runs[BOB].peer_head = got.head;
  if
  :: disk[BOB].pending && disk[BOB].pending == got.head && fault != NO_SETTLE ->
     store(BOB, got.head, disk[BOB].pending_auth)
  :: else -> if :: got.key != disk[BOB].auth -> disk[BOB].auth = got.key; forget_pending(BOB) :: else fi
  fi;
  send_stock()
}

#define IN_USE(it) (it == disk[ALICE].head || it == disk[BOB].head || it == backup[ALICE].head || it == backup[BOB].head)

inline bob_answers() {
  NEVER(run_outlives_its_key, runs[BOB].key != disk[BOB].auth);
  if
  :: got.type == census ->
     run_id = IDS; /* any head that is not in use will do */
     do :: IN_USE(run_id) -> run_id++ :: else -> break od;
     send_census(BOB); frame.head = run_id; compare(BOB);
     if :: !runs[BOB].on -> clear(frame) :: else fi
  :: got.type == holdings ->
     both = got.ids & LISTS(BOB); match(BOB);
     if :: runs[BOB].on -> send(BOB, matched); frame.ids = both; frame.last = got.last :: else fi
  :: got.type == poll -> send_stock()
  :: got.type == taken -> hear(BOB); send_news(BOB)
  :: got.type == amplify ->
     batches++;
     send(BOB, confirm); frame.head = batches; frame.auth = (got.refresh -> batches : disk[BOB].auth);
     if
     :: disk[BOB].pending = frame.head; disk[BOB].pending_auth = frame.auth
     :: fault == CONFIRM_BEFORE_WRITE && !calm -> leave(BOB)
     fi
  :: got.type == commit ->
     store(BOB, disk[BOB].pending, disk[BOB].pending_auth); send_stock(); rekey(BOB);
     flowed = disk[BOB].head > most_batches
  fi
}

/* ---- Alice, as in proto/session/alice_run.py ---- */

inline send_holdings(is_last) { send(ALICE, holdings); frame.ids = LISTS(ALICE) & PAGE(is_last); frame.last = is_last }

inline alice_hears() {
  if :: got.type == stock -> bob_room = got.room; bob_news = got.has_news :: else fi;
  if
  :: asked == start -> runs[ALICE].peer_head = got.head; send_census(ALICE)
  :: asked == census -> run_id = got.head; compare(ALICE); if :: runs[ALICE].listing -> send_holdings(0) :: else -> asked = 0 fi
  :: asked == holdings ->
     both = got.ids; match(ALICE);
     if :: runs[ALICE].on && got.last -> send(ALICE, poll) :: runs[ALICE].on && !got.last -> send_holdings(1) :: else fi
  :: asked == poll -> asked = 0
  :: asked == taken -> hear(ALICE); asked = 0
  :: asked == amplify -> store(ALICE, got.head, got.auth); send(ALICE, commit)
  :: asked == commit -> rekey(ALICE); asked = 0
  fi
}

/* Once calm, the applications act while keying is paused. That makes them fair without making them prompt. */
inline drain(side) {
  for (key : 1 .. IDS - 1) {
    if
    :: side == lazy && (disk[side].peer_took & KEY(key)) -> erase(side)
    :: side != lazy && CAN_TAKE(side, key) -> take(side)
    :: else
    fi
  }
}

inline alice_goes_on() {
  shared = !shared && (bob_news || HAS_NEWS(ALICE));
  if
  :: shared -> send_news(ALICE)
  :: !shared && ROOM(ALICE) && (bob_room || fault == PEERS_ROOM_IGNORED) && (calm || batches < most_batches) ->
     send(ALICE, amplify);
     if :: frame.refresh = 1 :: disk[ALICE].auth != FROM_PSK && !calm fi
  :: else ->
     d_step { if :: calm -> drain(ALICE); drain(BOB) :: else fi; key = 0 };
     send(ALICE, poll)
  fi
}

/* ---- The world ---- */

Disk blank;

inline disconnect() { leave(ALICE); leave(BOB); clear(frame) }

inline forget_backup(side) { copy(backup[side], blank); backed_up[side] = 0 }

inline restore(side) { copy(disk[side], backup[side]); forget_backup(side); struck[side] = 1 }

/* As in alice_bob/daemon/store.py, a daemon that finds its store to be a copy marks it as parted. */
inline break_seal(side) {
  if
  :: disaster == SECOND_HOLDER ->
     backup[side].withheld = backup[side].withheld || fault != COPY_NOT_WITHHELD;
     backup[side].parted = backup[side].parted || fault != COPY_NOT_PARTED
  :: else
  fi
}

/* Taking a key needs no peer, so the takes of a holder that is cut off count as made just before or after that. */
inline change_holder(side) {
  copy(spare, disk[side]); copy(disk[side], backup[side]); copy(backup[side], spare); copy(spare, blank);
  changes++; struck[side] = 1; met[ALICE] = 0; met[BOB] = 0
}

inline misfortunes(side) {
  if
  :: runs[side].on -> leave(side) /* a crash. Alice also leaves a run whose frames are lost */
  :: CAN_TAKE(side, 1) -> key = 1; take(side)
  :: CAN_TAKE(side, 2) -> key = 2; take(side)
  :: CAN_TAKE(side, 3) -> key = 3; take(side)
  :: disaster && !ANY_STRUCK && !backed_up[side] && (!backed_up[1 - side] || disaster == TWO_SNAPSHOTS) ->
     d_step { copy(backup[side], disk[side]); backed_up[side] = 1; break_seal(side) }
  :: disaster == ONE_SNAPSHOT && backed_up[side] -> /* a backup made at the very start stands for a lost disk */
     disconnect();
     d_step {
       for (k : 1 .. IDS - 1) { forgiven = forgiven | (disk[side].number[k] > disk[1 - side].heard) << k };
       restore(side)
     }
  :: disaster == TWO_SNAPSHOTS && backed_up[ALICE] && backed_up[BOB] -> disconnect(); d_step { restore(ALICE); restore(BOB) }
  :: disaster == SECOND_HOLDER && backed_up[side] && changes < 2 -> disconnect(); d_step { change_holder(side) }
  fi
}

/* The greetings show that no authentication key is shared. Each side withholds its keys, until the operator's cure. */
inline greetings_fail() {
  NEVER(locked_out, !ANY_STRUCK);
  if
  :: !disk[ALICE].withheld -> disk[ALICE].withheld = 1
  :: !disk[BOB].withheld -> disk[BOB].withheld = 1
  :: disconnect();
     disk[ALICE].auth = FROM_PSK; disk[BOB].auth = FROM_PSK; disk[BOB].pending_auth = FROM_PSK;
     backup[ALICE].auth = FROM_PSK; backup[BOB].auth = FROM_PSK; backup[BOB].pending_auth = FROM_PSK
  fi
}

active proctype world() {
  c_code {
    now.most_batches = atoi(getenv("MOST_BATCHES")); now.capacity = atoi(getenv("CAPACITY"));
    now.disaster = atoi(getenv("DISASTER")); now.fault = atoi(getenv("FAULT"));
  };
end:
  do
  :: atomic {
       !flowed && !broken ->
       if
       :: !runs[ALICE].on && BOB_KNOWS(disk[ALICE].auth) ->
          runs[ALICE].on = 1; runs[ALICE].key = disk[ALICE].auth;
          clear(frame); send(ALICE, start); frame.head = disk[ALICE].head
       :: !BOB_KNOWS(disk[ALICE].auth) -> greetings_fail()
       :: STARTS -> receive(); bob_starts()
       :: frame.type != start && ARRIVES(BOB) -> receive(); bob_answers()
       :: ARRIVES(ALICE) -> receive(); alice_hears()
       :: runs[ALICE].on && !asked -> alice_goes_on()
       :: asked && !STARTS && !(frame.type != start && ARRIVES(BOB)) && !ARRIVES(ALICE) -> leave(ALICE) /* no answer */
       :: !calm -> if :: misfortunes(ALICE) :: misfortunes(BOB) :: else fi
       :: !calm ->
          d_step { calm = 1; batches = most_batches; forget_backup(ALICE); forget_backup(BOB) };
          if :: lazy = ALICE :: lazy = BOB :: lazy = NOBODY fi
       fi;
       clear(got); k = 0; key = 0; both = 0; others = 0; run_id = 0;
       /* A frame that nobody will read is as good as lost. */
       if :: frame.to == ALICE && !runs[ALICE].on -> clear(frame) :: else fi; skip
     }
  od
}
