// Sums over each channel of a tensor, then maps its elements with coefficients made from those sums: the
// shape of batch norm, forward and backward. What is summed and mapped is given by a `Steps` type:
//
//   Part                               what a piece of one channel yields; parts combine with Merge
//   Map<T>                             a struct of nothing but T fields, a channel's coefficients
//   Part Reduce(Runs, channel)         for one channel
//   void Reduce(Runs, first, Part*)    for each column of the runs; `first` is the first one's number
//   Map<float> Finish(channel, own, all)
//   void Apply(map, index, lanes, writer)
//   void FetchAhead(index, distance)   prefetches the inputs
#pragma once

#include "common/ranks.h"
#include "common/shapes.h"
#include "cpu/kernels/sums.h"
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
    const std::vector<Map<float>> maps = Maps(ranks);
    Planar() ? ApplyPlanes(maps) : ApplyColumns(maps);
  }

  // Only the sums, for an op that applies the coefficients in its own way.
  std::vector<Map<float>> Maps(const Ranks& ranks) const {
    const std::vector<Part> own = Planar() ? ReducePlanes() : ReduceColumns();
    std::vector<Part> all = own;
    ranks.MergeAll(all);
    std::vector<Map<float>> maps(channels_);
    for (int64_t c = 0; c < channels_; ++c) maps[c] = steps_.Finish(c, own[c], all[c]);
    return maps;
  }

 private:
  static constexpr int kCoefficients = sizeof(Map<float>) / sizeof(float);

  // With shorter runs than this, vectors span channels: the tensor is a matrix of channels * inner columns.
  static constexpr int64_t kLeastPlanarRun = 32;
  // A piece is summed in float32, and read twice from the nearest caches.
  static constexpr int64_t kPieceSize = 4096, kPieceRows = 256;
  static constexpr int64_t kLeastFusedChannels = 8, kLargestFusedChannel = 1 << 16;

  // Each channel is mapped while it is still in the cache. The results are those of the separate passes.
  void RunFused() const {
    ForEachRange(context_, channels_, ItemsPerTask(outer_ * inner_), [this](int64_t begin, int64_t end) {
      const Writer writer(Size());
      for (int64_t c = begin; c < end; ++c) {
        Part part{};
        for (int64_t piece = 0; piece < PiecesPerChannel(); ++piece)
          part = Merge(part, steps_.Reduce(Piece(c, piece), c));
        ApplyRuns({c * inner_, inner_, Columns(), outer_}, steps_.Finish(c, part, part), writer);
      }
    });
  }

  bool Planar() const { return inner_ >= kLeastPlanarRun; }
  int64_t Columns() const { return channels_ * inner_; }
  int64_t Size() const { return outer_ * Columns(); }

  // A piece is several whole runs of one channel, or a part of one run.
  int64_t RunsPerPiece() const { return std::max<int64_t>(kPieceSize / inner_, 1); }
  int64_t PiecesPerRun() const { return DivideUp(inner_, kPieceSize); }
  int64_t PiecesPerChannel() const { return DivideUp(outer_, RunsPerPiece()) * PiecesPerRun(); }

  Runs Piece(int64_t c, int64_t piece) const {
    const int64_t row = piece / PiecesPerRun() * RunsPerPiece(), offset = piece % PiecesPerRun() * kPieceSize;
    return {row * Columns() + c * inner_ + offset, std::min(kPieceSize, inner_ - offset), Columns(),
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
    const int64_t columns = Columns(), strips = DivideUp(columns, kMostColumns),
                  bands = DivideUp(outer_, kPieceRows);
    const auto parts = Scratch<Part>(bands * columns);
    ForEachRange(
        context_, bands * strips, ItemsPerTask(kPieceRows * columns), [&](int64_t begin, int64_t end) {
          for (int64_t tile = begin; tile < end; ++tile) {
            const int64_t band = tile / strips, row = band * kPieceRows, first = tile % strips * kMostColumns;
            const Runs runs{row * columns + first, std::min(kMostColumns, columns - first), columns,
                            std::min(kPieceRows, outer_ - row)};
            steps_.Reduce(runs, first, &parts[band * columns + first]);
          }
        });
    std::vector<Part> totals(channels_);
    ForEachRange(context_, channels_, std::max<int64_t>(ItemsPerTask(4 * bands * inner_), 8),
                 [&](int64_t begin, int64_t end) {
                   for (int64_t band = 0; band < bands; ++band) {
                     for (int64_t i = 0; i < inner_; ++i) {
                       for (int64_t c = begin; c < end; ++c) {
                         totals[c] = Merge(totals[c], parts[band * columns + c * inner_ + i]);
                       }
                     }
                   }
                 });
    return totals;
  }

  void ApplyColumns(const std::vector<Map<float>>& maps) const {
    const int64_t columns = Columns();
    std::vector<Map<Vec>> table(DivideUp(columns, kLanes));
    for (int64_t column = 0; column < columns; ++column) {
      for (int k = 0; k < kCoefficients; ++k) {
        Fields<Vec>(table[column / kLanes])[k].raw[column % kLanes] =
            Fields<const float>(maps[column / inner_])[k];
      }
    }
    ForEachRange(context_, outer_, ItemsPerTask(columns), [&](int64_t begin, int64_t end) {
      const Steps steps = steps_;
      const Writer writer(Size());
      for (int64_t start = begin * columns; start < end * columns; start += columns) {
        ForEachVector(columns, [&](uint64_t i, auto lanes) {
          steps.FetchAhead(start + i, kFetchDistance);
          steps.Apply(table[i / kLanes], start + i, lanes, writer);
        });
      }
    });
  }

  template <class Field, class Struct>
  static DRAGON_INLINE Field* Fields(Struct& map) {
    return reinterpret_cast<Field*>(&map);
  }

  const Context& context_;
  const int64_t outer_, channels_, inner_;
  const Steps steps_;
};

}  // namespace dragon::DRAGON_ISA
