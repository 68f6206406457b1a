# DINOv2, or another image model of transformers or timm: labels are example images.
_target_: laplace_nn.video.Dinov2Encoder
model: facebook/dinov2-small # a name on the Hugging Face hub, one of timm's names, or a folder
device: null # CUDA if there is one, else the CPU
pooling: mean # of the patches; or class, for the class token
