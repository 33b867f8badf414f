// Follows every access to scratch memory, through the hooks that -fsanitize=thread puts into the code.
//
// On a GPU a shuffle does not order memory, so a barrier may be missing where no order of fibers could show it. Here,
// two members that touch one word between two barriers, one of them writing, are a race. A member must also keep to
// its team's part of the scratch, and read nothing that its team has not written.
#include <cstdlib>

namespace watcher {

struct Word {
  unsigned written_at, read_at, writer, reader;  // members count from 1
};

constexpr long kMargin = 256;
constexpr unsigned kSeveral = ~0u;
static char* scratch;
static long team_bytes, all_bytes;
static Word* words;
static bool is_poisoned;

UNWATCHED inline void touch(void* address, long bytes, bool writes) {
  using namespace fibers;
  long offset = static_cast<char*>(address) - scratch;
  if (!all_bytes || offset < 0 || offset >= all_bytes + kMargin) return;
  long own = (long(blockIdx.x) * blockDim.x + first_thread) / team * team_bytes;
  if (offset < own || offset + bytes > own + team_bytes) return fail(kOutOfBounds);
  unsigned self = 1 + rank;
  for (Word* word = words + offset / 4; word < words + (offset + bytes) / 4; ++word) {
    if (word->read_at != barriers) word->read_at = barriers, word->reader = 0;
    bool others_read = word->reader && word->reader != self;
    if ((word->written_at == barriers && word->writer != self) || (writes && others_read)) fail(kRace);
    if (!writes && !word->writer && !is_poisoned) fail(kUninitialised);
    if (writes) word->written_at = barriers, word->writer = self;
    else word->reader = others_read ? kSeveral : self;
  }
}

}  // namespace watcher

// The scratch must be followed by kMargin bytes that belong to nothing else.
EXPORTED UNWATCHED void watch(char* scratch, long team_bytes, long teams, int is_poisoned) {
  watcher::is_poisoned = is_poisoned;
  watcher::scratch = scratch, watcher::team_bytes = team_bytes, watcher::all_bytes = team_bytes * teams;
  std::free(watcher::words);
  watcher::words = static_cast<watcher::Word*>(std::calloc(team_bytes * teams / 4 + 1, sizeof(watcher::Word)));
}

#define HOOK extern "C" UNWATCHED __attribute__((used)) void
#define HOOKS(prefix, bytes)                                                     \
  HOOK prefix##read##bytes(void* address) { watcher::touch(address, bytes, false); } \
  HOOK prefix##write##bytes(void* address) { watcher::touch(address, bytes, true); }
HOOKS(__tsan_, 1) HOOKS(__tsan_, 2) HOOKS(__tsan_, 4) HOOKS(__tsan_, 8) HOOKS(__tsan_, 16)
HOOKS(__tsan_unaligned_, 2) HOOKS(__tsan_unaligned_, 4) HOOKS(__tsan_unaligned_, 8) HOOKS(__tsan_unaligned_, 16)
HOOK __tsan_read_range(void* address, long bytes) { watcher::touch(address, bytes, false); }
HOOK __tsan_write_range(void* address, long bytes) { watcher::touch(address, bytes, true); }
HOOK __tsan_func_entry(void*) {}
HOOK __tsan_func_exit(void*) {}
HOOK __tsan_init() {}
