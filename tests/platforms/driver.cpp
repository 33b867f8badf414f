// Replays captured calls on a compiled library. It includes no header, so that Zig has no runtime to build for it.
//
// Works in the current folder. The file `calls` holds, for each call: the entry's name, its blocks of memory, of which
// the first is its struct, and where each pointer of the struct leads. The file `results` gets the blocks afterwards.
#include "lanes.h"

using Number = long long;
using Size = __SIZE_TYPE__;

extern "C" {
void* fopen(const char*, const char*);
Size fread(void*, Size, Size, void*);
Size fwrite(const void*, Size, Size, void*);
int fclose(void*);
void* malloc(Size);
void free(void*);
void exit(int);
#ifdef _WIN32
void* LoadLibraryA(const char*);
void* GetProcAddress(void*, const char*);
#define OPEN_LIBRARY() LoadLibraryA(".\\library.dll")
#define FIND_ENTRY GetProcAddress
#else
void* dlopen(const char*, int);
void* dlsym(void*, const char*);
#define OPEN_LIBRARY() dlopen("./library.so", /* RTLD_NOW */ 2)
#define FIND_ENTRY dlsym
#endif
}

enum Status { kDone, kNoLibrary = 10, kNoEntry, kCutShort };

static void* calls;

static Number read_number() {
  Number number;
  if (fread(&number, sizeof number, 1, calls) != 1) exit(kCutShort);
  return number;
}

struct Block {
  Size size;
  void* memory;
  char* data;  // aligned as torch aligns a tensor

  void read() {
    size = read_number();
    memory = malloc(size + 64);
    data = reinterpret_cast<char*>((reinterpret_cast<Size>(memory) + 63) / 64 * 64);
    if (fread(data, 1, size, calls) != size) exit(kCutShort);
  }
};

static int replay() {
  void *library = OPEN_LIBRARY(), *results = fopen("results", "wb");
  if (!library) return kNoLibrary;
  calls = fopen("calls", "rb");
  for (Number remaining = read_number(); remaining; --remaining) {
    Block name;
    name.read();
    auto entry = reinterpret_cast<void (*)(void*)>(FIND_ENTRY(library, name.data));
    if (!entry) return kNoEntry;
    Number count = read_number();
    Block* blocks = static_cast<Block*>(malloc(count * sizeof(Block)));
    for (Number i = 0; i < count; ++i) blocks[i].read();
    for (Number pointers = read_number(); pointers; --pointers) {
      Number place = read_number(), block = read_number(), offset = read_number();
      *reinterpret_cast<char**>(blocks[0].data + place) = blocks[block].data + offset;
    }
    entry(blocks[0].data);
    for (Number i = 1; i < count; ++i) fwrite(blocks[i].data, 1, blocks[i].size, results);
    for (Number i = 0; i < count; ++i) free(blocks[i].memory);
    free(blocks), free(name.memory);
  }
  fclose(results);
  return kDone;
}

#ifdef _WIN32
extern "C" void start() { exit(replay()); }
#else
int main() { return replay(); }
#endif
