// Sums over each channel of a tensor, then maps its elements with coefficients made from those sums: the
// shape of batch norm, forward and backward. What is summed and mapped is given by a `Steps` type:
//
//   Part                               what a piece of one channel yields; parts combine with Merge
//   Map<T>                             a struct of nothing but T fields, a channel's coefficients
//   Part Reduce(Runs, channel)         for one channel
//   vector<Part> Reduce(Context, Columns)  for each column
//   Map<float> Finish(channel, own, all)
//   void Apply(map, index, lanes, writer)
//   void FetchAhead(index, distance)   prefetches the inputs
#pragma once

#include "common/ranks.h"
#include "common/shapes.h"
#include "cpu/normalization/columns.h"
#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {

template <class Steps>
class ChannelPass {
  using Part = typename Steps::Part;
  template <class T>
  using Map = typename Steps::template Map<T>;

 public:
  ChannelPass(const Context& context, AxisView view, const Steps& steps)
      : context_(context), outer_(view.outer), channels_(view.channels), inner_(view.inner), steps_(steps) {}

  void Run(const Ranks& ranks) const {
    const bool cacheable = channels_ >= kLeastFusedChannels && outer_ * inner_ <= kLargestFusedChannel;
    if (Planar() && cacheable && ranks.alone()) return RunFused();
    const std::vector<Part> own = Planar() ? ReducePlanes() : ReduceColumns();
    std::vector<Part> all = own;
    ranks.MergeAll(all);
    std::vector<Map<float>> maps(channels_);
    for (int64_t c = 0; c < channels_; ++c) maps[c] = steps_.Finish(c, own[c], all[c]);
    Planar() ? ApplyPlanes(maps) : ApplyColumns(maps);
  }

 private:
  static constexpr int kCoefficients = sizeof(Map<float>) / sizeof(float);

  // With shorter runs than this, vectors span channels: the tensor is a matrix of channels * inner columns.
  static constexpr int64_t kLeastPlanarRun = 32;
  // A piece is summed in float32, and read twice from the nearest caches.
  static constexpr int64_t kPieceSize = 4096;
  static constexpr int64_t kLeastFusedChannels = 8, kLargestFusedChannel = 1 << 16;

  // Each channel is mapped while it is still in the cache. The results are those of the separate passes.
  void RunFused() const {
    ForEachRange(context_, channels_, ItemsPerTask(outer_ * inner_), [this](int64_t begin, int64_t end) {
      const Writer writer(Size());
      for (int64_t c = begin; c < end; ++c) {
        Part part{};
        for (int64_t piece = 0; piece < PiecesPerChannel(); ++piece)
          part = Merge(part, steps_.Reduce(Piece(c, piece), c));
        ApplyRuns({c * inner_, inner_, Width(), outer_}, steps_.Finish(c, part, part), writer);
      }
    });
  }

  bool Planar() const { return inner_ >= kLeastPlanarRun; }
  int64_t Width() const { return channels_ * inner_; }
  int64_t Size() const { return outer_ * Width(); }

  // A piece is several whole runs of one channel, or a part of one run.
  int64_t RunsPerPiece() const { return std::max<int64_t>(kPieceSize / inner_, 1); }
  int64_t PiecesPerRun() const { return DivideUp(inner_, kPieceSize); }
  int64_t PiecesPerChannel() const { return DivideUp(outer_, RunsPerPiece()) * PiecesPerRun(); }

  Runs Piece(int64_t c, int64_t piece) const {
    const int64_t row = piece / PiecesPerRun() * RunsPerPiece(), offset = piece % PiecesPerRun() * kPieceSize;
    return {row * Width() + c * inner_ + offset, std::min(kPieceSize, inner_ - offset), Width(),
            std::min(RunsPerPiece(), outer_ - row)};
  }

  // Calls task(number, channel, runs, writer) for every piece. The channel changes fastest, so a
  // thread stays with the same samples as in the ops before and after, which its cache may hold.
  template <class Task>
  void ForEachPiece(const Task& task) const {
    const int64_t pieces = PiecesPerChannel();
    const int64_t step = ItemsPerTask(std::min(kPieceSize, outer_ * inner_));
    ForEachRange(context_, channels_ * pieces, step, [&](int64_t begin, int64_t end) {
      const Writer writer(Size());
      for (int64_t i = begin; i < end; ++i)
        task(i, i % channels_, Piece(i % channels_, i / channels_), writer);
    });
  }

  std::vector<Part> ReducePlanes() const {
    const int64_t pieces = PiecesPerChannel();
    std::vector<Part> parts(channels_ * pieces), totals(channels_);
    ForEachPiece(
        [&](int64_t i, int64_t c, const Runs& runs, const Writer&) { parts[i] = steps_.Reduce(runs, c); });
    for (int64_t piece = 0; piece < pieces; ++piece) {
      for (int64_t c = 0; c < channels_; ++c) totals[c] = Merge(totals[c], parts[piece * channels_ + c]);
    }
    return totals;
  }

  void ApplyPlanes(const std::vector<Map<float>>& maps) const {
    ForEachPiece([&](int64_t, int64_t c, const Runs& runs, const Writer& writer) {
      ApplyRuns(runs, maps[c], writer);
    });
  }

  // Meanwhile it fetches the next channel, which is read next.
  void ApplyRuns(const Runs runs, const Map<float>& scalars, const Writer& writer) const {
    const int64_t ahead = inner_;
    const Steps steps = steps_;
    Map<Vec> map;
    for (int k = 0; k < kCoefficients; ++k) Fields<Vec>(map)[k] = Fields<const float>(scalars)[k];
    for (int64_t run = 0; run < runs.count; ++run) {
      const int64_t start = runs.start + run * runs.stride;
      ForEachVector(runs.length, [&](int64_t i, auto lanes) {
        steps.FetchAhead(start + i, ahead);
        steps.Apply(map, start + i, lanes, writer);
      });
    }
  }

  std::vector<Part> ReduceColumns() const {
    const std::vector<Part> parts = steps_.Reduce(context_, Columns{1, outer_, Width()});
    std::vector<Part> totals(channels_);
    for (int64_t column = 0; column < Width(); ++column)
      totals[column / inner_] = Merge(totals[column / inner_], parts[column]);
    return totals;
  }

  void ApplyColumns(const std::vector<Map<float>>& maps) const {
    std::vector<Map<float>> by_column(Width());
    for (int64_t column = 0; column < Width(); ++column) by_column[column] = maps[column / inner_];
    MapColumns(context_, Columns{1, outer_, Width()}, by_column,
               [steps = steps_](const Map<Vec>& map, int64_t i, auto lanes, const Writer& writer) {
                 steps.Apply(map, i, lanes, writer);
               });
  }

  const Context& context_;
  const int64_t outer_, channels_, inner_;
  const Steps steps_;
};

}  // namespace dragon::DRAGON_ISA
