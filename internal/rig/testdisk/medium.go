package testdisk

import (
	"math/rand/v2"
	"slices"

	"ssrd/internal/disk/blockdev"
)

const pageBytes = blockdev.BlockBytes

// page is never changed once stored, so versions and clones share it. nil is a hole.
type page = *[pageBytes]byte

// medium is the content of a disk, by page number.
type medium struct {
	sectorBytes int
	pages       map[int64]page
	// older holds, for each page with volatile changes, the durable version and then
	// every later one but the current.
	older map[int64][]version
	// changes counts the changes so far.
	changes uint64
}

type version struct {
	content    page
	replacedBy uint64 // the number of the change that ended it
}

func (m *medium) set(number int64, content page) {
	if content == nil {
		delete(m.pages, number)
	} else {
		m.pages[number] = content
	}
}

func (m *medium) read(p []byte, offset int64) {
	for len(p) > 0 {
		start := offset % pageBytes
		length := min(int64(len(p)), pageBytes-start)
		if content := m.pages[offset/pageBytes]; content != nil {
			copy(p[:length], content[start:])
		} else {
			clear(p[:length])
		}
		p, offset = p[length:], offset+length
	}
}

// change writes data, or zeros if it is nil. Zeros free whole pages. Pages share the memory
// of data, so it must never be changed.
func (m *medium) change(data []byte, offset, length int64, durable bool) {
	m.changes++
	for _, number := range m.affected(offset, length, data == nil) {
		base := number * pageBytes
		from, to := max(offset, base)-base, min(offset+length, base+pageBytes)-base
		var part []byte
		if data != nil {
			part = data[base+from-offset:]
		}
		old := m.pages[number]
		m.set(number, patched(old, part, from, to))
		switch {
		case !durable:
			m.older[number] = append(m.older[number], version{old, m.changes})
		case to-from == pageBytes:
			delete(m.older, number)
		default:
			for i, v := range m.older[number] {
				m.older[number][i].content = patched(v.content, part, from, to)
			}
		}
	}
}

// affected lists a range's pages. For zeros, those that were always holes are left out.
func (m *medium) affected(offset, length int64, zeros bool) (numbers []int64) {
	first, last := offset/pageBytes, (offset+length-1)/pageBytes
	if !zeros {
		for number := first; number <= last; number++ {
			numbers = append(numbers, number)
		}
		return numbers
	}
	for number := range m.pages {
		if first <= number && number <= last {
			numbers = append(numbers, number)
		}
	}
	for number := range m.older {
		if first <= number && number <= last && m.pages[number] == nil {
			numbers = append(numbers, number)
		}
	}
	return numbers
}

func patched(old page, data []byte, from, to int64) page {
	if data == nil && (old == nil || to-from == pageBytes) {
		return nil
	}
	if to-from == pageBytes {
		return page(data)
	}
	content := new([pageBytes]byte)
	if old != nil {
		*content = *old
	}
	if data == nil {
		clear(content[from:to])
	} else {
		copy(content[from:to], data)
	}
	return content
}

// flush makes the first count changes durable.
func (m *medium) flush(count uint64) {
	for number, versions := range m.older {
		versions = slices.DeleteFunc(versions, func(v version) bool { return v.replacedBy <= count })
		if m.older[number] = versions; len(versions) == 0 {
			delete(m.older, number)
		}
	}
}

// lose gives each volatile sector one of its versions. Losing everything and
// keeping everything each get a fair share of the calls.
func (m *medium) lose(random *rand.Rand) {
	numbers := make([]int64, 0, len(m.older))
	for number := range m.older {
		numbers = append(numbers, number)
	}
	slices.Sort(numbers)
	mode := random.IntN(4)
	for _, number := range numbers {
		versions := m.older[number]
		switch mode {
		case 0:
			m.set(number, versions[0].content)
		case 1:
		default:
			m.set(number, m.mixed(append(versions, version{content: m.pages[number]}), random))
		}
	}
	clear(m.older)
}

func (m *medium) loseAll() {
	for number, versions := range m.older {
		m.set(number, versions[0].content)
	}
	clear(m.older)
}

func (m *medium) mixed(versions []version, random *rand.Rand) page {
	var content page
	for start := 0; start < pageBytes; start += m.sectorBytes {
		if source := versions[random.IntN(len(versions))].content; source != nil {
			if content == nil {
				content = new([pageBytes]byte)
			}
			copy(content[start:start+m.sectorBytes], source[start:])
		}
	}
	return content
}

func (m *medium) extents(offset, length int64) (extents []blockdev.Extent) {
	add := func(end int64, hole bool) {
		if end <= offset {
			return
		}
		if last := len(extents) - 1; last >= 0 && extents[last].Hole == hole {
			extents[last].Length += end - offset
		} else {
			extents = append(extents, blockdev.Extent{Length: end - offset, Hole: hole})
		}
		offset = end
	}
	end, numbers := offset+length, m.affected(offset, length, true)
	slices.Sort(numbers)
	for _, number := range numbers {
		add(number*pageBytes, true)
		add(min((number+1)*pageBytes, end), m.pages[number] == nil)
	}
	add(end, true)
	return extents
}
