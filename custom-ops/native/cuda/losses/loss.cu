#include "cuda/losses/loss.cuh"

namespace dragon::cuda {
namespace {

__global__ void AddBlockSums(const LossOutputs outputs, const Tally tally, int64_t blocks) {
  double sum = 0;
  ForEachIndex(blocks, [&](int64_t block) { sum += tally.block_sums[block]; });
  sum = ReduceInBlock(sum, Plus());
  if (threadIdx.x == 0) *outputs.loss = static_cast<float>(sum / tally.Divisor(outputs));
}

}  // namespace

void FinishLoss(const Stream& stream, const LossOutputs& outputs, const Tally& tally, int64_t blocks) {
  stream.Launch(AddBlockSums, 1, outputs, tally, blocks);
}

}  // namespace dragon::cuda
