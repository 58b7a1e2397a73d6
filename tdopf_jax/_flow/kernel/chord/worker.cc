// The chord method. Compiled once for each instruction set, as TDOPF_CHORD.

#include "anchor_maker.h"
#include "triage.h"

namespace {

thread_local Slab slab;

template <class Use, class... Each>
void with_law(Laws<Each...>, int law, Use use) {
  int number = 0;
  ((number++ == law ? use(Each{}) : void()), ...);
}

void free_anchor(void* anchor) { delete static_cast<Anchor*>(anchor); }

void* make_anchor(const Job& job, const State& state, int64_t* bytes) {
  Anchor* const anchor = new Anchor;
  bool is_usable = false;
  with_law(EveryLaw{}, job.law, [&](auto law) { is_usable = AnchorMaker<decltype(law)>(job, state, *anchor).make(); });
  if (is_usable) return *bytes += anchor->bytes, anchor;
  free_anchor(anchor);
  return nullptr;
}

// Without enough memory it solves nothing, and Newton's method says so.
void work(const Job& job, const Sharing& sharing, Claim claim, void* queue) {
  with_law(EveryLaw{}, job.law, [&](auto law) {
    Arena arena(&slab);
    Triage<decltype(law)> triage(job, sharing, arena);
    if (arena.exhausted()) return;
    for (int64_t begin, end; claim(queue, &begin, &end);)
      for (int64_t scenario = begin; scenario < end; ++scenario) triage.add(scenario);
    triage.finish();
  });
}

}  // namespace

const Chord tdopf::TDOPF_CHORD = {make_anchor, free_anchor, work};
