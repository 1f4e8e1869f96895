// The shape of batch norm and of its gradient: sum each channel, merge over the ranks, then map every
// element. `Steps` supplies the rest:
//
//   Sum, Part, Map             a float32 partial sum, its float64 form, and the map of one channel
//   problem.view
//   Centre(c)                  a value near the channel's data
//   Read(span)                 the inputs of a pack
//   Add(sum, inputs, lane, centre)
//   Widen(sum, c)              the Part of a whole channel
//   Finish(c, own, all)        writes the channel's outputs and gives its Map
//   At(map, inputs, lane), Write(span, values)
#pragma once

#include "common/ranks.h"
#include "cuda/device/reduce.cuh"

namespace dragon::cuda {

struct Merger {
  template <class Sum>
  DRAGON_DEVICE Sum operator()(const Sum& a, const Sum& b) const {
    return Merge(a, b);
  }

  template <class Sum>
  DRAGON_DEVICE Pack<Sum> operator()(const Pack<Sum>& a, const Pack<Sum>& b) const {
    return {{Merge(a[0], b[0]), Merge(a[1], b[1]), Merge(a[2], b[2]), Merge(a[3], b[3])}};
  }
};

// A block sums one slice of one channel, into sums[channel][slice].
template <class Steps>
__global__ void SumPlanes(const Steps steps, unsigned slices, typename Steps::Sum* sums) {
  const AxisView view = steps.problem.view;
  const int64_t channel = blockIdx.x / slices, slice = blockIdx.x % slices, packs = PacksIn(view.inner);
  const float centre = steps.Centre(channel);
  typename Steps::Sum sum{};
  for (int64_t item = slice * kBlockSize + threadIdx.x; item < view.outer * packs;
       item += slices * kBlockSize) {
    const Span span = SpanOf((item / packs * view.channels + channel) * view.inner, view.inner, item % packs);
    const auto inputs = steps.Read(span);
    ForEachLane(span, [&](int lane) { steps.Add(sum, inputs, lane, centre); });
  }
  sum = ReduceInBlock(sum, Merger());
  if (threadIdx.x == 0) sums[blockIdx.x] = sum;
}

// Channels last, or nearly: x is a matrix of `outer` rows. A block sums one slice of the rows, `width` packs
// wide, into sums[column][slice].
template <class Steps>
__global__ void SumColumns(const Steps steps, unsigned slices, unsigned width, typename Steps::Sum* sums) {
  const AxisView view = steps.problem.view;
  const int64_t columns = view.channels * view.inner, height = kBlockSize / width,
                slice = blockIdx.x % slices;
  // Past the last column, its count is not positive.
  const Span own = SpanOf(0, columns, int64_t{blockIdx.x / slices} * width + threadIdx.x % width);
  Pack<float> centres{};
  ForEachLane(own, [&](int lane) { centres[lane] = steps.Centre((own.first + lane) / view.inner); });

  Pack<typename Steps::Sum> sum{};
  for (int64_t row = slice * height + threadIdx.x / width; own.count > 0 && row < view.outer;
       row += slices * height) {
    const auto inputs = steps.Read({row * columns + own.first, own.count});
    ForEachLane(own, [&](int lane) { steps.Add(sum[lane], inputs, lane, centres[lane]); });
  }
  sum = ReduceInBlock(sum, Merger(), width);
  if (threadIdx.x < width)
    ForEachLane(own, [&](int lane) { sums[(own.first + lane) * slices + slice] = sum[lane]; });
}

// A warp merges the `count` sums of one channel.
template <class Steps>
__global__ void MergeSums(const Steps steps, const typename Steps::Sum* sums, int64_t count,
                          typename Steps::Part* own) {
  const int lane = threadIdx.x % kWarpSize;
  ForEachIndex(steps.problem.view.channels * kWarpSize, [&](int64_t item) {
    const int64_t channel = item / kWarpSize;
    typename Steps::Sum sum{};
    for (int64_t i = lane; i < count; i += kWarpSize) sum = Merge(sum, sums[channel * count + i]);
    sum = ReduceInWarp(sum, Merger());
    if (lane == 0) own[channel] = steps.Widen(sum, channel);
  });
}

template <class Steps>
__global__ void FinishChannels(const Steps steps, const typename Steps::Part* own,
                               const typename Steps::Part* all, typename Steps::Map* maps) {
  ForEachIndex(steps.problem.view.channels, [&](int64_t c) { maps[c] = steps.Finish(c, own[c], all[c]); });
}

template <class Steps>
__global__ void MapElements(const Steps steps, const typename Steps::Map* maps, int64_t size) {
  ForEachPack(size, [&](Span span) {
    const auto inputs = steps.Read(span);
    Pack<float> values{};
    ForEachElement(steps.problem.view, span, [&](int lane, const Cursor& at) {
      values[lane] = steps.At(maps[at.channel], inputs, lane);
    });
    steps.Write(span, values);
  });
}

template <class Steps>
class ChannelPass {
 public:
  ChannelPass(Stream& stream, const Steps& steps)
      : stream_(stream), steps_(steps), view_(steps.problem.view) {}

  void Run(const Ranks& ranks) {
    Part* own = SumChannels();
    const Part* all = ranks.alone() ? own : MergeOverRanks(ranks, own);
    auto* maps = stream_.Scratch<typename Steps::Map>(view_.channels);
    stream_.Launch(FinishChannels<Steps>, BlocksFor(view_.channels), steps_, own, all, maps);
    const int64_t size = view_.outer * view_.channels * view_.inner;
    stream_.Launch(MapElements<Steps>, BlocksFor(PacksIn(size)), steps_, maps, size);
  }

 private:
  using Sum = typename Steps::Sum;
  using Part = typename Steps::Part;

  // From here on, one plane of a channel fills whole cache lines.
  static constexpr int64_t kLeastPlane = 32;
  // Fewer loads than this would not pay for a thread's share of the block reduction.
  static constexpr int64_t kLeastPacksPerThread = 8;

  // How many blocks share each of `tasks`, when a lone block would loop `rounds` times.
  static unsigned SlicesFor(int64_t tasks, int64_t rounds) {
    const int64_t slices = std::min(kFullGrid / std::max<int64_t>(tasks, 1), rounds / kLeastPacksPerThread);
    return static_cast<unsigned>(std::max<int64_t>(slices, 1));
  }

  Part* SumChannels() {
    const auto [sums, count] = view_.inner >= kLeastPlane ? SumByPlanes() : SumByColumns();
    Part* own = stream_.Scratch<Part>(view_.channels);
    stream_.Launch(MergeSums<Steps>, BlocksFor(view_.channels * kWarpSize), steps_, sums, count, own);
    return own;
  }

  // Both give the partial sums, and how many each channel has.
  std::pair<Sum*, int64_t> SumByPlanes() {
    const unsigned slices = SlicesFor(view_.channels, view_.outer * PacksIn(view_.inner) / kBlockSize);
    Sum* sums = stream_.Scratch<Sum>(view_.channels * slices);
    stream_.Launch(SumPlanes<Steps>, view_.channels * slices, steps_, slices, sums);
    return {sums, slices};
  }

  std::pair<Sum*, int64_t> SumByColumns() {
    const int64_t columns = view_.channels * view_.inner;
    const unsigned width = LanesFor(PacksIn(columns));
    const int64_t tiles = DivideUp(PacksIn(columns), width);
    const unsigned slices = SlicesFor(tiles, view_.outer * width / kBlockSize);
    Sum* sums = stream_.Scratch<Sum>(columns * slices);
    stream_.Launch(SumColumns<Steps>, tiles * slices, steps_, slices, width, sums);
    return {sums, view_.inner * slices};
  }

  const Part* MergeOverRanks(const Ranks& ranks, const Part* own) {
    std::vector<Part> parts = stream_.Download(own, view_.channels);
    ranks.MergeAll(parts);
    Part* all = stream_.Scratch<Part>(view_.channels);
    stream_.Upload(parts, all);
    return all;
  }

  Stream& stream_;
  const Steps steps_;
  const AxisView view_;
};

}  // namespace dragon::cuda
