"""Scales and crops an image as a pretrained network's own transform does."""

from dataclasses import dataclass

from PIL import Image


@dataclass(frozen=True)
class Framing:
    """Scale to `resize` pixels with antialiasing, and keep the `size` × `size` pixels in the middle."""

    size: int
    resize: int
    #: The name of one of Pillow's filters.
    interpolation: str = "bicubic"
    #: timm's word for what becomes `resize` long: the shorter side ("center"), both ("squash"), or the
    #: longer one ("border"), with the colour `fill` beside the shorter.
    mode: str = "center"
    fill: tuple[int, ...] = (0, 0, 0)

    def __call__(self, image: Image.Image) -> Image.Image:
        scaled = self._scaled_size(*image.size)
        width, height = (min(side, self.size) for side in scaled)
        left, top = round((scaled[0] - width) / 2), round((scaled[1] - height) / 2)
        # Only what is kept is computed: a long strip, scaled whole, would not fit in memory.
        box = (
            left * image.width / scaled[0],
            top * image.height / scaled[1],
            (left + width) * image.width / scaled[0],
            (top + height) * image.height / scaled[1],
        )
        kept = image.resize((width, height), Image.Resampling[self.interpolation.upper()], box)
        frame = Image.new("RGB", (self.size, self.size), self.fill)
        frame.paste(kept, ((self.size - width) // 2, (self.size - height) // 2))
        return frame

    def _scaled_size(self, width: int, height: int) -> tuple[int, int]:
        if self.mode == "squash":
            return self.resize, self.resize
        if self.mode == "border":
            ratio = max(width, height) / self.resize
            return max(1, round(width / ratio)), max(1, round(height / ratio))
        return self.resize * width // min(width, height), self.resize * height // min(width, height)

    def describe(self) -> str:
        side = {"squash": "both sides", "border": "the longer side"}.get(self.mode, "the shorter side")
        padded = f", padded with RGB {self.fill}" * (self.mode == "border")
        return (
            f"{side} scaled to {self.resize} pixels ({self.interpolation}, antialiased){padded}, "
            f"then the middle {self.size} × {self.size}"
        )
