// Large blocks, cut from one mapping and merged again when freed. So the memory in use is close to the most
// that was needed at one time, whatever the sizes are, and its pages stay warm from run to run.
#pragma once

#include <cstddef>
#include <list>
#include <map>
#include <unordered_map>

namespace dragon::addon {

class Arena {
 public:
  void* Allocate(size_t bytes);
  // False for memory that is not ours.
  bool Free(void* data, bool keep_pages);
  // Gives the pages of all free ranges back to the system.
  void Trim();

 private:
  struct Region {
    char* start;
    size_t size, blocks;
    // By address.
    std::map<char*, size_t> free;
  };
  struct Block {
    std::list<Region>::iterator region;
    size_t size;
  };

  void Grow(size_t bytes);
  void Unmap(std::list<Region>::iterator region);

  // Only the first is cut from. The others were outgrown, and go with their last block.
  std::list<Region> regions_;
  std::unordered_map<void*, Block> blocks_;
};

}  // namespace dragon::addon
