package raid

// SeekBytes is what the members could transfer in the time that one long read spends
// seeking, once in each column. It is measured, and is zero until then and for members
// that seek in under 2 ms.
func (v *Volume) SeekBytes() (bytes int64) {
	for _, m := range v.mirrors() {
		bytes += m.SeekBytes()
	}
	return bytes
}
