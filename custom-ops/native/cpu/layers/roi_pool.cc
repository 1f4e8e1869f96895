// RoiPool and its gradient. A task takes one channel of every box, so no two add to the same pixel.
#include "common/layers/roi_pool.h"

#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {
namespace {

std::vector<Roi> ReadRois(const RoiPoolProblem& p) {
  std::vector<Roi> rois;
  for (int64_t i = 0; i < p.count; ++i) {
    if (rois.emplace_back(p.RoiAt(i)).image >= 0) continue;
    Fail("row ", i, " of rois, for image ", p.rois[5 * i], ", must name an image in [0, ", p.batch,
         ") and hold no NaN");
  }
  return rois;
}

template <Pass kPass>
struct RoiPoolKernel {
  explicit RoiPoolKernel(const Attributes& attributes) : op(attributes) {}

  void Compute(const Context& context) const {
    const RoiPoolProblem p = op.Bind(context, kPass);
    const std::vector<Roi> rois = ReadRois(p);
    context.ParallelFor(p.channels, [&](int64_t channel) {
      const auto map_of = [&](int64_t image) { return (image * p.channels + channel) * p.Area(); };
      for (int64_t image = 0; kPass == Pass::kGradient && image < p.batch; ++image) {
        std::fill_n(p.result + map_of(image), p.Area(), 0);
      }
      for (int64_t i = 0; i < p.count; ++i) {
        const int64_t map = map_of(rois[i].image), bins = (i * p.channels + channel) * p.Bins();
        for (int64_t bin = 0; bin < p.Bins(); ++bin) {
          const int winner = p.Winner(p.x + map, rois[i], bin);
          if (kPass == Pass::kForward) {
            p.result[bins + bin] = p.Pooled(p.x + map, winner);
          } else if (winner >= 0) {
            p.result[map + winner] += p.dy[bins + bin];
          }
        }
      }
    });
  }

  RoiPoolOp op;
};

}  // namespace

void AddRoiPool(Registry& registry) {
  registry.Add<RoiPoolKernel<Pass::kForward>>(RoiPoolOp::SignatureOf(Pass::kForward));
  registry.Add<RoiPoolKernel<Pass::kGradient>>(RoiPoolOp::SignatureOf(Pass::kGradient));
}

}  // namespace dragon::DRAGON_ISA
