// A thread for each bin finds its maximum. For the gradient, a thread for each pixel then collects from the
// bins that it won: adding floats atomically would give other bits in each run.
#include "common/layers/roi_pool.h"
#include "cuda/kernels.h"
#include "cuda/losses/loss.cuh"

namespace dragon::cuda {
namespace {

__global__ void ReadRois(const RoiPoolProblem p, Roi* rois) {
  ForEachIndex(p.count, [&](int64_t i) { rois[i] = p.RoiAt(i); });
}

// Writes y, or where there are `winners`, those.
__global__ void PoolBins(const RoiPoolProblem p, const Roi* rois, int* winners) {
  const AxisView bins{p.count, p.channels, p.Bins()};
  ForEachIndex(p.count * p.channels * p.Bins(), [&](int64_t i) {
    const Cursor at(bins, i);
    const Roi roi = rois[at.outer];
    if (roi.image < 0) {
      if (!winners) p.result[i] = nanf("");
      return;
    }
    const float* map = p.x + (roi.image * p.channels + at.channel) * p.Area();
    const int winner = p.Winner(map, roi, at.inner);
    if (winners) {
      winners[i] = winner;
    } else {
      p.result[i] = p.Pooled(map, winner);
    }
  });
}

__global__ void CollectGradient(const RoiPoolProblem p, const Roi* rois, const int* winners) {
  const AxisView pixels{p.batch, p.channels, p.Area()};
  ForEachIndex(p.batch * p.channels * p.Area(), [&](int64_t i) {
    const Cursor at(pixels, i);
    const int pixel = static_cast<int>(at.inner), row = pixel / p.width, column = pixel % p.width;
    float sum = 0;
    for (int64_t r = 0; r < p.count; ++r) {
      const Roi roi = rois[r];
      if (roi.image < 0) sum = nanf("");
      if (roi.image != at.outer || !roi.columns.Bins(0, p.bin_columns - 1).Holds(column)) continue;
      for (int bin_row = 0; bin_row < p.bin_rows; ++bin_row) {
        if (!roi.rows.Bin(bin_row).Holds(row)) continue;
        const int64_t first = ((r * p.channels + at.channel) * p.bin_rows + bin_row) * p.bin_columns;
        for (int64_t bin = first; bin < first + p.bin_columns; ++bin) {
          if (winners[bin] == pixel) sum += p.dy[bin];
        }
      }
    }
    p.result[i] = sum;
  });
}

template <Pass kPass>
void RunRoiPool(Stream& stream, const RoiPoolProblem& p) {
  const int64_t bins = p.count * p.channels * p.Bins();
  Roi* rois = stream.Scratch<Roi>(p.count);
  int* winners = kPass == Pass::kGradient ? stream.Scratch<int>(bins) : nullptr;
  stream.Launch(ReadRois, BlocksFor(p.count), p, rois);
  stream.Launch(PoolBins, BlocksFor(bins), p, rois, winners);
  if (kPass == Pass::kGradient)
    stream.Launch(CollectGradient, BlocksFor(p.batch * p.channels * p.Area()), p, rois, winners);
}

template <Pass kPass>
void Add(Registry& registry) {
  registry.Add<LossKernel<RoiPoolOp, kPass, RunRoiPool<kPass>>>(RoiPoolOp::SignatureOf(kPass), kOnCuda);
}

}  // namespace

void AddRoiPool(Registry& registry) {
  Add<Pass::kForward>(registry);
  Add<Pass::kGradient>(registry);
}

}  // namespace dragon::cuda
